"""The UN GTR on in-vehicle battery durability for electrified heavy-duty vehicles."""

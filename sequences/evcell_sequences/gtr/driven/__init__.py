"""The methods that empty the battery by driving (Annex 3 §2.1, §2.2 and §2.4)."""

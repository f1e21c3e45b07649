"""The physical model. It does no I/O, and its clock is injected."""

"""Test procedures as state machines, and the arithmetic of their standards."""

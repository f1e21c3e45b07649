"""Bad bytes for the ISO 15118 charger: seeded in the tests, and guided in `make fuzz`."""

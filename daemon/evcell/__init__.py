"""The test-cell daemon: supervisor, guard, store, MQTT interface and command line."""

"""Running the daemon on a simulated cell. Nothing else in the daemon imports the simulators."""

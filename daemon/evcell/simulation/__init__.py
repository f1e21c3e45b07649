"""Running the daemon on a simulated cell. Only the commands that simulate import this."""

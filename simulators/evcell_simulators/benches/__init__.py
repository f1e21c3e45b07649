"""Whole sets of simulated instruments: in memory for virtual time, on loopback for real time."""

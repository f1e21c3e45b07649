"""Simulated instruments over the physical model: requests in, replies out, and no I/O.

They share no parser and no register table with the drivers, so that mistakes cannot cancel.
"""

"""The guard: the only part that switches high voltage, and the part that takes it away."""

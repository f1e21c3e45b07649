"""A simulated test cell: one physical model, and instruments that speak real protocols."""

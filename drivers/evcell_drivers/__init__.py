"""Roles that equipment plays in a cell, links that reach it, and drivers that speak to it."""

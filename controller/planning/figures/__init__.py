"""Figures to decide by: a plan's downtime and least cost, and every pair of a network."""

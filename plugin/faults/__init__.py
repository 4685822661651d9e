"""Cutting, spoiling and healing the links of a Mininet network."""

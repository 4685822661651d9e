"""A protection group in the controller: its agents, its routes, and their successors."""

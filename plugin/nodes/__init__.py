"""Mininet's switches and controllers, as nps2 provides them."""

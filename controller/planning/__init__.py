"""Finds paths in a topology. Nothing here knows of OpenFlow."""

"""Stored results as figures, tables and a page."""

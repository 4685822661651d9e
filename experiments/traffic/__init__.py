"""Test traffic, and captures of it."""

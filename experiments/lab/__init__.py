"""A ready-made network in Mininet, protected through the plugin."""

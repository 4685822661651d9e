"""Protection in Mininet: for your own network, or as a ready-made lab."""

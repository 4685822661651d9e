"""What carries frames between two agents: distributor, collector, and their endpoint."""

"""The agent: an endpoint joined to TAP devices and packet sockets."""

"""Networks as graphs: generated, read from files, or taken from topohub."""

from nps2.topologies.graph import Link, Node, Topology
from nps2.topologies.sources import load

__all__ = ["Link", "Node", "Topology", "load"]

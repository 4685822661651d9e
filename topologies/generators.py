"""Regular networks."""

from nps2.topologies.graph import Link, Node, Topology


def parallel(paths: int = 6) -> Topology:
    """The paper's network: S and R, joined through one relay for each path."""
    relays = [Node(f"m{i}", f"m{i}", (1, (paths + 1) / 2 - i)) for i in range(1, paths + 1)]
    links = [link for relay in relays for link in (Link("S", relay.id), Link(relay.id, "R"))]
    nodes = (Node("S", "S", (0, 0)), *relays, Node("R", "R", (2, 0)))
    return Topology(f"parallel:{paths}", nodes, tuple(links), ends=("S", "R"))

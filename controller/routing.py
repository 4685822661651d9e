"""From the ports where two agents attach to routes between them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import networkx as nx

from nps2.controller.fabric import Fabric
from nps2.controller.planning.planner import plan_for
from nps2.controller.rules import Port, Route, hops_through
from nps2.errors import InputError
from nps2.settings import Disjoint, End, Group
from nps2.topologies.graph import Link, Node, NodeId

Access = Mapping[End, Sequence[Port]]  # the switch ports that each agent is plugged into


def find_routes(fabric: Fabric, access: Access, group: Group) -> list[Route]:
    """Routes that are disjoint from host to host, or failing that between the edge switches."""
    if not all(access.values()):
        raise InputError("The agents have no working link to a switch.")
    topology, own = fabric.topology(), [(end, port) for end in End for port in access[end]]
    topology = replace(
        topology,
        nodes=(*topology.nodes, *(Node(end, f"the {end}", is_host=True) for end in End)),
        links=(*topology.links, *(Link(end, port.switch, km=0) for end, port in own)),
    )
    link_ports: list[Sequence[Port]] = [*fabric.wires(), *([port] for _, port in own)]
    routes: list[Route] = []
    for path in plan_for(topology, End.SOURCE, End.SINK, group).paths:
        steps = zip(path.nodes, path.links, strict=False)
        routes.append(
            [*hops_through([p for node, i in steps for p in _leaving(node, link_ports[i])])]
        )
    return routes


def mend(
    fabric: Fabric, access: Access, route: Route, others: Sequence[Route], group: Group
) -> Route:
    """Fill in the hops that no switch remembers, if there is a way that keeps all the rest."""
    known = [hop for hop in route if hop]
    ours = {port for hop in known for port in hop.ports}
    taken = Counter(port for other in others for hop in other if hop for port in hop.ports)
    avoided = set()
    if group.disjoint is Disjoint.NODE:
        avoided = {port.switch for port in taken} - {p.switch for e in End for p in access[e]}

    graph: nx.Graph[NodeId] = nx.Graph()
    graph.add_nodes_from(End)
    free = [w for w in fabric.wires() if not any(p in taken or p.switch in avoided for p in w)]
    edges: list[tuple[NodeId, NodeId, Sequence[Port]]] = [
        (a.switch, b.switch, (a, b)) for a, b in free
    ]
    edges += [(end, port.switch, [port]) for end in End for port in access[end]]
    costs = [0 if ours.intersection(ports) else 1 + taken[ports[0]] for _, _, ports in edges]
    for cost, (a, b, ports) in sorted(zip(costs, edges, strict=True), key=lambda e: -e[0]):
        graph.add_edge(a, b, ports=ports, weight=cost)  # of parallel links, the cheapest stays
    if not nx.has_path(graph, End.SOURCE, End.SINK):
        return route
    nodes = nx.shortest_path(graph, End.SOURCE, End.SINK, weight="weight")
    mended: Route = []
    mended += hops_through(
        [p for a, b in pairwise(nodes) for p in _leaving(a, graph.edges[a, b]["ports"])]
    )
    return mended if set(known) <= set(mended) else route


def _leaving(node: NodeId, ports: Sequence[Port]) -> list[Port]:
    """A link's ports, with the one at `node` first."""
    return sorted(ports, key=lambda port: port.switch != node)


def end_port(route: Route, end: End) -> Port | None:
    """Where a route meets an agent, if that is known."""
    side = 0 if end is End.SOURCE else -1
    hop = route[side] if route else None
    return hop.ports[side] if hop else None


def shared(name: Callable[[int], str], routes: Sequence[Route]) -> Iterator[str]:
    """Name what more than one path depends on, given what to call each switch."""
    yield "the two agents' hosts"
    for end in End:
        by_port: dict[Port, list[int]] = defaultdict(list)
        for path, route in enumerate(routes, 1):
            if port := end_port(route, end):
                by_port[port].append(path)
        for port, paths in by_port.items():
            if len(paths) > 1:
                yield f"the {end}'s access link to {name(port.switch)} ({len(paths)} paths)"
    switches = Counter(hop.switch for route in routes for hop in route if hop)
    for switch, count in switches.items():
        if count > 1:
            yield f"switch {name(switch)} ({count} paths)"

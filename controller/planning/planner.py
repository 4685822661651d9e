"""Plans: the paths between two ends of a topology, each a node, a set of nodes or a host."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

from nps2.code import check_size
from nps2.controller.planning.access import Access
from nps2.controller.planning.flow import FlowNetwork, PlannedPath, TooFewPathsError
from nps2.errors import InputError
from nps2.settings import MAX_PATHS, Disjoint, Group, Weight
from nps2.topologies.graph import NodeId, Topology


@dataclass(frozen=True)
class Plan:
    topology: Topology
    sources: tuple[NodeId, ...]
    sinks: tuple[NodeId, ...]
    paths: tuple[PlannedPath, ...]  # shortest first
    disjoint: Disjoint
    weight: Weight  # hops, even if km was asked for, where lengths are unknown

    @property
    def skew_ms(self) -> float | None:
        """How much later the longest path delivers than the shortest."""
        delays = [path.ms for path in self.paths if path.ms is not None]
        return max(delays) - min(delays) if len(delays) == len(self.paths) else None

    @property
    def uses(self) -> Counter[int]:
        """How many paths cross each link. Only a host's own links may have more than one."""
        return Counter(link for path in self.paths for link in path.links)

    def again(self, paths: int, weight: Weight | None = None) -> "Plan":
        """The best plan between the same ends with another number of paths."""
        ends, weight = (self.sources, self.sinks), weight or self.weight
        return plan(self.topology, *ends, paths, failures=0, disjoint=self.disjoint, weight=weight)


def plan(
    topology: Topology,
    source: NodeId | Sequence[NodeId],
    sink: NodeId | Sequence[NodeId],
    paths: int | None = None,
    *,
    failures: int = 2,
    disjoint: Disjoint | str = Disjoint.LINK,
    weight: Weight | str = Weight.HOPS,
) -> Plan:
    """Find `paths` disjoint paths between two nodes or sets of nodes, given by id or label.

    Without `paths`, find as many as there are. There must be more than `failures`. The paths of
    a host with too few links share them, and are disjoint from its switches on.
    """
    sources, sinks = _nodes(topology, source), _nodes(topology, sink)
    if both := [topology.names[node] for node in sources if node in sinks]:
        raise InputError(f"{both[0]} can't be both a source and a sink.")
    if paths is not None:
        check_size(paths, failures)
    choices = Group.parse({"disjoint": disjoint, "weight": weight})
    weight = _known(choices.weight, topology)
    first, last = Access(topology, sources), Access(topology, sinks)

    def between(starts: list[NodeId], ends: list[NodeId]) -> Plan:
        network = FlowNetwork(topology, starts, ends, choices.disjoint, weight)
        most = network.most_paths()
        if most < (paths or failures + 1):
            raise TooFewPathsError(network.shortage(most, paths, failures))
        # Left to choose, a host with enough links to survive cuts of them gets a path for each.
        enough = [len(end.links) for end in (first, last) if len(end.links) > failures]
        found = network.cheapest(paths or min(most, MAX_PATHS, *enough))
        whole = last.extend(first.extend(found, at=0), at=-1)
        return Plan(topology, tuple(sources), tuple(sinks), whole, choices.disjoint, weight)

    common = [topology.names[switch] for switch in first.switches if switch in last.switches]
    *stricter, loosest = product(first.choices(bool(common)), last.choices(bool(common)))
    for starts, ends in stricter:
        with suppress(TooFewPathsError):
            if set(starts).isdisjoint(ends):
                return between(starts, ends)
    if common:
        hosts = " and ".join(topology.names[end[0]] for end in (sources, sinks))
        raise TooFewPathsError(
            f"{hosts} are both on the switch {common[0]}, so there are no paths between switches "
            "to protect. Choose hosts on different switches."
        )
    return between(*loosest) if set(loosest[0]).isdisjoint(loosest[1]) else between(sources, sinks)


def plan_for(
    topology: Topology,
    source: NodeId | Sequence[NodeId],
    sink: NodeId | Sequence[NodeId],
    group: Group,
) -> Plan:
    """The plan that a group's settings ask for."""
    options = group.model_dump(include={"paths", "failures", "disjoint", "weight"})
    found = plan(topology, source, sink, **options)
    group.but(paths=len(found.paths))  # checks the protection paths against their number
    return found


def _known(weight: Weight, topology: Topology) -> Weight:
    """The weight that was asked for, or hops if the topology doesn't give it."""
    has_lengths = all(link.km is not None for link in topology.links)
    has_delays = has_lengths or topology.has_delays
    return weight if (has_delays if weight is Weight.DELAY else has_lengths) else Weight.HOPS


def _nodes(topology: Topology, given: NodeId | Sequence[NodeId]) -> list[NodeId]:
    names = [given] if isinstance(given, int | str) else given
    if not names:
        raise InputError("A plan needs at least one source and one sink.")
    nodes = (name if name in topology.names else topology.find(name) for name in names)
    return list(dict.fromkeys(nodes))

"""The network as the controller has seen it: switches, ports, and the links that probes found."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto
from math import inf

from nps2 import wire
from nps2.controller.rules import Port
from nps2.settings import End
from nps2.topologies.graph import Link, Node, Topology
from nps2.transport.framing import PREFIX_SIZE

SETTLE = 1.2  # seconds without news before discovery is taken to be complete
PROBE_EVERY = 5.0
LINK_GONE = 3.5 * PROBE_EVERY

Wire = tuple[Port, Port]


class PortState(Enum):
    UP = auto()
    DOWN = auto()
    BLOCKED = auto()  # by a spanning tree, or by another app


class Fabric:
    def __init__(self) -> None:
        self.switches: dict[int, dict[int, PortState]] = {}
        self.clashes: list[str] = []  # what is said of switches that have the same datapath id
        self.changed_at = 0.0
        self._discovered_at = 0.0  # when there was last a new switch or link; a flap is no news
        self._peers: dict[Port, Port] = {}
        self._heard: dict[frozenset[Port], float] = {}  # when each link last carried a probe
        self._arrived: dict[Port, float] = {}  # and when one last came in by each port
        self._probes: dict[Port, bytes] = {}
        self._origins: dict[bytes, Port] = {}  # by a probe less its start, which a trap alters
        self._own_names: dict[int, str] = {}
        self._chart = Topology("", (), ())

    def chart(self, chart: Topology, now: float) -> None:
        """Learn names, order, lengths and rates, and which links to expect. Ids are datapaths'."""
        self._chart, self.changed_at = chart, now

    def join(self, switch: int, name: str, ports: dict[int, PortState], now: float) -> None:
        self.switches[switch], self._own_names[switch] = dict(ports), name
        self.changed_at = self._discovered_at = now

    def set_port(self, port: Port, state: PortState, now: float) -> bool:
        """Say whether this is news."""
        ports = self.switches.get(port.switch)
        if ports is None or ports.get(port.number, PortState.DOWN) is state:
            return False
        ports[port.number], self.changed_at = state, now
        return True

    def name(self, switch: int) -> str:
        return self._chart.names.get(switch) or self._own_names.get(switch) or f"s{switch}"

    def is_up(self, port: Port) -> bool:
        return self.switches.get(port.switch, {}).get(port.number) is PortState.UP

    def obstacles(self) -> list[str]:
        """What may be keeping paths from being found."""
        blocked = [
            f"port {number} of {self.name(switch)}"
            for switch, ports in sorted(self.switches.items())
            for number, state in ports.items()
            if state is PortState.BLOCKED
        ]
        more = f" and {len(blocked) - 3} more" * (len(blocked) > 3)
        stp = f"STP or another app blocks {', '.join(blocked[:3])}{more}."
        return [*self.clashes, *[stp] * bool(blocked)]

    def is_linked(self, port: Port) -> bool:
        """Whether the port leads to another switch."""
        return port in self._peers

    def known_wires(self) -> list[Wire]:
        return sorted(pair for pair in self._peers.items() if pair[0] < pair[1])

    def wires(self, probed_since: float = -inf) -> list[Wire]:
        """The links that are up, and have carried a probe each way since that time."""

        def works(port: Port) -> bool:
            return self.is_up(port) and self._arrived.get(port, -inf) >= probed_since

        return [pair for pair in self.known_wires() if all(map(works, pair))]

    @property
    def longest_delay(self) -> float:
        """Of any link, in seconds."""
        return max((link.delay_ms or 0 for link in self._chart.links), default=0) / 1000

    def settled(self, now: float) -> bool:
        if now - self._discovered_at > SETTLE + self.longest_delay:
            return True
        expected = Counter(frozenset((link.a, link.b)) for link in self._chart.links)
        found = Counter(frozenset((a.switch, b.switch)) for a, b in self._peers.items() if a < b)
        return bool(expected) and expected <= found

    def awaits_switches(self, now: float) -> bool:
        """Whether switches of the chart, which would pass probes on to other apps, may yet join."""
        return not (self._chart.names.keys() <= self.switches.keys() or self.settled(now))

    def ports(self) -> Iterator[Port]:
        return (Port(switch, number) for switch, ports in self.switches.items() for number in ports)

    def probe(self, port: Port) -> bytes:
        if port not in self._probes:
            header = wire.header(wire.Kind.PROBE, 0, End.SOURCE)
            self._probes[port] = bytes(header / wire.Probe(switch=port.switch, port=port.number))
            self._origins[self._probes[port][PREFIX_SIZE:]] = port
        return self._probes[port]

    def take_probe(self, port: Port, frame: bytes, now: float) -> None:
        """Learn a link, if `frame` is one of our probes."""
        origin = self._origins.get(frame[PREFIX_SIZE:])
        if origin is None or origin.switch == port.switch:
            return
        link = frozenset((origin, port))
        if link not in self._heard:
            self._discovered_at = now
        self._heard[link] = self._arrived[port] = now
        if self._peers.get(port) == origin:
            return
        for end in (origin, port):
            if end in self._peers:  # it was plugged in elsewhere
                del self._peers[self._peers.pop(end)]
        self._peers[origin], self._peers[port] = port, origin
        self.changed_at = now

    def expire(self, now: float) -> None:
        """Forget links that carry no probes, so that no new path is planned over them."""
        heard = self._heard
        self._peers = {
            a: b for a, b in self._peers.items() if now - heard[frozenset((a, b))] < LINK_GONE
        }

    def topology(self, wires: Sequence[Wire]) -> Topology:
        """The network, with datapath ids for ids and a link for each of `wires`."""
        ends = (port.switch for pair in wires for port in pair)
        switches = sorted({*self.switches, *ends}, key=self._place)
        charted = defaultdict(list)  # parallel links take theirs in the order of their ports
        for link in self._chart.links:
            charted[frozenset((link.a, link.b))].append(link)
        links = []
        for a, b in wires:
            known = charted[frozenset((a.switch, b.switch))]
            links.append(replace(known.pop(0) if known else Link(0, 0), a=a.switch, b=b.switch))
        return Topology("the network", tuple(Node(s, self.name(s)) for s in switches), tuple(links))

    def _place(self, switch: int) -> tuple[float, list[int | str]]:
        """As in the chart, or else by name as in a `Topo`. Equal plans are chosen by it."""
        parts = re.split("([0-9]+)", self.name(switch))
        natural = [int(part) if index % 2 else part for index, part in enumerate(parts)]
        return self._chart.dpids.get(switch, float("inf")), natural

"""The network as the controller has seen it: switches, ports, and the links that LLDP found."""

from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy

from scapy.contrib import lldp
from scapy.layers.l2 import Ether

from nps2 import wire
from nps2.controller.rules import LLDP_TYPE, Port
from nps2.topologies.graph import Link, Node, Topology

SETTLE = 1.2  # seconds without news before discovery is taken to be complete
PROBE_EVERY = 5.0
LINK_GONE = 3.5 * PROBE_EVERY

Wire = tuple[Port, Port]


class Fabric:
    def __init__(self, chart: Topology | None = None) -> None:
        """A `chart` supplies names and lengths, and tells when discovery is complete."""
        self.switches: dict[int, dict[int, bool]] = {}  # whether each port is up
        self.changed_at = 0.0
        self.discovered_at = 0.0  # when there was last a new switch or link; a flap is no news
        self._peers: dict[Port, Port] = {}
        self._heard: dict[frozenset[Port], float] = {}  # when each link last carried a probe
        self._probes: dict[Port, bytes] = {}
        self._origins: dict[bytes, Port] = {}
        self._chart = chart
        self._names = {chart.dpids[n]: name for n, name in chart.names.items()} if chart else {}
        self._lengths: dict[frozenset[int], list[float | None]] = defaultdict(list)
        if chart:
            for link in chart.links:
                self._lengths[frozenset((chart.dpids[link.a], chart.dpids[link.b]))].append(link.km)

    def name(self, switch: int) -> str:
        return self._names.get(switch, f"s{switch}")

    def is_up(self, port: Port) -> bool:
        return self.switches.get(port.switch, {}).get(port.number, False)

    def is_linked(self, port: Port) -> bool:
        """Whether the port leads to another switch."""
        return port in self._peers

    def wires(self) -> list[Wire]:
        """The links that are up."""
        pairs = (pair for pair in self._peers.items() if pair[0] < pair[1])
        return sorted(pair for pair in pairs if all(map(self.is_up, pair)))

    def settled(self, now: float) -> bool:
        if self._chart and len(self._peers) >= 2 * len(self._chart.links):
            return True
        return now - self.discovered_at > SETTLE

    def probes(self, switch: int) -> Iterator[tuple[Port, bytes]]:
        """An LLDP frame for each of a switch's working ports."""
        for number, up in self.switches[switch].items():
            port = Port(switch, number)
            if port not in self._probes:
                self._probes[port] = _lldp(port)
                self._origins[self._probes[port]] = port
            if up:
                yield port, self._probes[port]

    def take_probe(self, port: Port, frame: bytes, now: float) -> None:
        """Learn a link, if `frame` is one of our probes."""
        origin = self._origins.get(frame)
        if origin is None or origin.switch == port.switch:
            return
        link = frozenset((origin, port))
        if link not in self._heard:
            self.discovered_at = now
        self._heard[link] = now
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

    def topology(self) -> Topology:
        """The working network, with datapath ids for ids and a link for each of `wires`."""
        nodes = tuple(Node(switch, self.name(switch)) for switch in sorted(self.switches))
        lengths = deepcopy(self._lengths)  # parallel links take theirs in the order of their ports
        links = []
        for a, b in self.wires():
            known = lengths[frozenset((a.switch, b.switch))]
            links.append(Link(a.switch, b.switch, known.pop(0) if known else None))
        return Topology("the network", nodes, tuple(links))


def _lldp(port: Port) -> bytes:
    """In the form of Ryu's own discovery, so that it reads ours rightly when it runs too."""
    frame = (
        Ether(src=wire.CONTROLLER_MAC, dst=lldp.LLDP_NEAREST_BRIDGE_MAC, type=LLDP_TYPE)
        / lldp.LLDPDUChassisID(subtype="locally assigned", id=f"dpid:{port.switch:016x}".encode())
        / lldp.LLDPDUPortID(subtype="port component", id=port.number.to_bytes(4))
        / lldp.LLDPDUTimeToLive(ttl=120)
        / lldp.LLDPDUEndOfLLDPDU()
    )
    return bytes(frame).ljust(wire.MIN_FRAME, b"\0")

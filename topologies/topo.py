"""A topology as a Mininet `Topo`."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

from mininet.topo import Topo

from nps2.topologies.graph import NodeId, Topology

NAME_LENGTH = 15  # the kernel's limit for an interface, and a switch has one of its own name
# The kernel, `ip` or Open vSwitch would take these for something else.
RESERVED = ("lo", "all", "default", "dev", "name", "up", "down", "type", "group", "ovs_netdev")


class GraphTopo(Topo):  # type: ignore[misc]
    """A switch for each node, called by the node's own name as far as Linux allows."""

    def build(self, topology: Topology, taken: Collection[str] = ()) -> None:
        self.switch_names = _switch_names(topology, {*taken, *RESERVED})
        self.link_ends: list[tuple[str, str]] = []  # interface names, in the topology's order
        self._dpids = topology.dpids
        self._ports: Counter[NodeId] = Counter()
        for node, name in self.switch_names.items():
            self.addSwitch(name, dpid=f"{self._dpids[node]:016x}")
        for link in topology.links:
            (port1, name1), (port2, name2) = self._next_port(link.a), self._next_port(link.b)
            switches = self.switch_names[link.a], self.switch_names[link.b]
            self.addLink(*switches, port1=port1, port2=port2, intfName1=name1, intfName2=name2)
            self.link_ends.append((name1, name2))

    def attach(self, host: str, interface: str, node: NodeId) -> None:
        """Link a host's interface to a node's switch."""
        port, name = self._next_port(node)
        self.addLink(host, self.switch_names[node], port2=port, intfName1=interface, intfName2=name)

    def _next_port(self, node: NodeId) -> tuple[int, str]:
        self._ports[node] += 1
        return self._ports[node], interface_name(self._dpids[node], self._ports[node])


def interface_name(dpid: int, port: int) -> str:
    return f"s{dpid}-eth{port}"


def _switch_names(topology: Topology, taken: set[str]) -> dict[NodeId, str]:
    """Names that are safe in a shell: Mininet puts them into its commands unquoted."""
    names = {}
    for node in topology.nodes:
        letters = unicodedata.normalize("NFKD", node.label).encode("ascii", "ignore").decode()
        name = re.sub(r"[\W_]+", "_", letters).strip("_")
        name = (name if name[:1].isalpha() else f"s{name}")[:NAME_LENGTH]
        stem, number = name, topology.dpids[node.id]
        while name in taken:
            name = stem[: NAME_LENGTH - len(f"_{number}")] + f"_{number}"
            number += 1
        taken.add(name)
        names[node.id] = name
    return names

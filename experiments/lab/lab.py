"""A protected network in Mininet, with its own Open vSwitch, controller and agents.

    src1 ┐               ┌─ switch ─ … ─ switch ─┐             ┌ dst1
       … ┼─ distributor ─┼─ …                  … ┼─ collector ─┼ …
    srcN ┘               └─ switch ─ … ─ switch ─┘             └ dstN

Each agent's host has an access link for each path. Each connection's TAP device lies in the
namespace of its own host, `srcI` or `dstI`.
"""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from mininet.link import Intf
from mininet.net import Mininet

from nps2.controller.planning.planner import Plan
from nps2.controller.rules import Hop
from nps2.controller.settings import Framework
from nps2.errors import InputError
from nps2.experiments import rivals
from nps2.experiments.lab.settings import Network
from nps2.experiments.rivals.plain_hosts import PlainHosts
from nps2.hostagents import linux
from nps2.hostagents.settings import AgentSettings
from nps2.plugin.agents import Agents, add_tap, configure
from nps2.plugin.faults.impairments import Impairment
from nps2.plugin.faults.links import Ends, Links
from nps2.plugin.nodes.controller import Controller
from nps2.plugin.status import Status
from nps2.plugin.system.ovs import FlowTables
from nps2.plugin.system.processes import scratch_directory, wait_until
from nps2.plugin.system.sandbox import Switch, enlarge_buffers, sandbox
from nps2.schedule import check_path
from nps2.settings import End, Group
from nps2.status import PathState
from nps2.topologies.readers import jsons
from nps2.topologies.topo import GraphTopo, interface_name

AGENT_HOSTS = {End.SOURCE: "distributor", End.SINK: "collector"}
CLIENTS = {End.SOURCE: "src", End.SINK: "dst"}


class Lab:
    """Runs for the length of a `with` block."""

    def __init__(
        self,
        network: Network,
        group: Group,
        baseline: rivals.Baseline | None = None,
        plan: Plan | None = None,
    ) -> None:
        """Plans, and so finds any mistake, before anything starts.

        A `baseline` adds two ordinary hosts, whose traffic it carries over the same links.
        """
        self.plan = plan or network.plan(group)
        self.group = group.but(paths=len(self.plan.paths))
        self._framework = Framework.choose(network.controller)
        self._delays = network.delays(self.plan.topology)
        numbers = range(1, group.connections + 1)
        self._clients = {end: [f"{CLIENTS[end]}{number}" for number in numbers] for end in End}
        clients = (name for names in self._clients.values() for name in names)
        taken = [*AGENT_HOSTS.values(), *rivals.HOSTS.values(), *clients, "c0"]
        self._topo = topo = GraphTopo(self.plan.topology, taken)
        for side, host in enumerate(AGENT_HOSTS.values()):
            topo.addHost(host, ip=None)
            for number, path in enumerate(self.plan.paths, 1):
                topo.attach(host, f"access{number}", path.ends[side])
        self.plain = PlainHosts(baseline, self.plan, topo, network.bfd_ms) if baseline else None

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self._stack.enter_context(sandbox())
            self._build()
            self._start()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def packet_rate(self) -> float:
        """Packets a second for a stream of mixed sizes that one path can carry with ease."""
        return min(5000, 50 * self.group.rate) if self.group.rate else 5000

    def clients(self) -> list[tuple[Any, Any]]:
        """Each connection's source and sink host."""
        sources, sinks = (map(self.net.get, self._clients[end]) for end in End)
        return list(zip(sources, sinks, strict=True))

    def plain_hosts(self) -> tuple[Any, Any]:
        return self.net[rivals.HOSTS[End.SOURCE]], self.net[rivals.HOSTS[End.SINK]]

    def cut(self, paths: Iterable[int], silent: bool = False) -> None:
        """Cut the link in the middle of each path. A silent cut leaves the carrier up."""
        self.links.cut(list(map(self.middle, paths)), silent)

    def impair(self, paths: Iterable[int], impairment: Impairment, one_way: bool = False) -> None:
        """Spoil the link in the middle of each path: both ways, or towards the sink alone."""
        ends = [end for path in paths for end in self.middle(path)[: 1 if one_way else 2]]
        self.links.impair(ends, impairment)

    def heal(self, paths: Sequence[int] = ()) -> None:
        """Mend all links of these paths, or else all links."""
        every = ((link.intf1, link.intf2) for link in self.net.links)
        self.links.heal([link for path in paths for link in self.route(path)] or every)

    def restart(self, part: str) -> None:
        """Kill `distributor`, `collector` or `controller`, and wait until it is back."""
        ends = {name: end for end, name in AGENT_HOSTS.items()}
        if part in ends:
            self.agents.daemons[ends[part]].restart()
            self.agents.status_of(ends[part])
        elif part == "controller":
            self.controller.start()
            wait_until(self._has_routes, "The controller doesn't find its paths again.")
        else:
            raise InputError(f"Can't restart {part!r}. Name distributor, collector or controller.")

    def status(self) -> Status:
        return Status.of(self.agents.status(), self.controller.status())

    def wait_for(self, paths: Iterable[int], up: bool, timeout: float = 10) -> None:
        """Wait until both agents see these paths up, or see them fail."""
        wanted = set(paths)

        def seen() -> bool:
            statuses = self.agents.status().values()
            states = [p.state for agent in statuses for p in agent.paths if p.path in wanted]
            known = len(states) == 2 * len(wanted)
            return known and all((state is PathState.UP) == up for state in states)

        wait_until(seen, f"The agents don't see the paths {'up' if up else 'fail'}.", timeout)

    def flow_tables(self) -> FlowTables:
        return FlowTables(switch.name for switch in self.net.switches)

    def route(self, path: int) -> list[Ends]:
        """A path's links, access links too, from source to sink."""
        check_path(path, len(self._routes))
        return self._routes[path - 1]

    def middle(self, path: int) -> Ends:
        return self.route(path)[len(self.route(path)) // 2]

    def _has_routes(self) -> bool:
        status = self.controller.status()
        running = linux.run("ovs-vsctl", "list-br").split()
        return status.switches >= len(running) and any(group.paths for group in status.groups)

    def _build(self) -> None:
        self.net = net = Mininet(self._topo, switch=Switch, controller=None, build=False)
        self._stack.callback(self._stop_nodes)
        directory = Path(self._stack.enter_context(scratch_directory()))
        (chart := directory / "topology.json").write_text(jsons.write(self.plan.topology))
        apps = self.plain.apps(directory) if self.plain else []
        self.controller = Controller(framework=self._framework, topology=str(chart), apps=apps)
        net.addController(self.controller)
        net.build()
        self._interfaces = {i.name: i for switch in net.switches for i in switch.intfList()}

    def _start(self) -> None:
        links = len(self.plan.topology.links)
        self.net.start()
        hosts = {end: self.net[AGENT_HOSTS[end]] for end in End}
        self.agents = Agents(self.group, hosts, {end: self._plug(end) for end in End})
        self._stack.callback(self.agents.stop)
        wait_until(
            lambda: self.controller.status().links == links,
            "The controller didn't discover all links.",
            timeout=20 + links / 5,
        )
        enlarge_buffers()
        if self.plain:
            self.plain.start(self.net)
        ends = [self._link_from(*a) for a, _ in self._topo.link_ports]
        self.links = Links(ends, self._delays, self.group.rate)
        self._stack.callback(self.links.close)
        self.agents.wait_ready()
        (group,) = self.controller.status().groups
        self._routes = [self._trace(route.hops) for route in group.paths]
        self.wait_for(range(1, len(self._routes) + 1), up=True)

    def _plug(self, end: End) -> AgentSettings:
        """Add the clients at one end, and say how its agent reaches them and the network."""
        taps = []
        for connection, name in enumerate(self._clients[end]):
            host, tap = self.net.addHost(name, ip=None), f"{name}-eth0"
            own, peer = (_address(connection, e) for e in (end, end.other))
            taps.append(add_tap(host, tap, self.group.id, end, connection, peer))
            configure(host, ["link set lo up", f"address add {own}/24 dev {tap}"])
            Intf(tap, node=host, moveIntfFn=lambda *_: None).updateIP()
        interfaces = self.net[AGENT_HOSTS[end]].intfNames()
        return AgentSettings(interfaces=tuple(interfaces), taps=tuple(taps))

    def _trace(self, hops: Sequence[Hop]) -> list[Ends]:
        switch, host = self._link_from(hops[0].switch, hops[0].ingress)
        return [(host, switch), *(self._link_from(hop.switch, hop.egress) for hop in hops)]

    def _link_from(self, switch: int, port: int) -> Ends:
        near = self._interfaces[interface_name(switch, port)]
        return near, near.link.intf2 if near.link.intf1 is near else near.link.intf1

    def _stop_nodes(self) -> None:
        """Links and bridges go with the namespace, much faster than `net.stop` removes them."""
        for controller in self.net.controllers:
            controller.stop()
        for node in self.net.values():
            node.terminate()


def _address(connection: int, end: End) -> str:
    return f"10.0.{connection + 1}.{1 if end is End.SOURCE else 2}"

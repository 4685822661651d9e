"""A protected network in Mininet, with its own Open vSwitch, controller and agents.

    src1 ┐               ┌─ switch ─ … ─ switch ─┐             ┌ dst1
       … ┼─ distributor ─┼─ …                  … ┼─ collector ─┼ …
    srcN ┘               └─ switch ─ … ─ switch ─┘             └ dstN

Each agent's host has an access link for each path. Each connection's TAP device lies in the
namespace of its own host, `srcI` or `dstI`.
"""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from mininet.link import Intf
from mininet.net import Mininet

from nps2.controller.planner import MS_PER_KM, Plan, plan
from nps2.controller.rules import Hop
from nps2.controller.settings import Framework
from nps2.errors import InputError, plural
from nps2.experiments import baselines, faults
from nps2.experiments.agents import Agents, add_tap, configure
from nps2.experiments.controller import Controller
from nps2.experiments.faults import Impairment
from nps2.experiments.flows import FlowTables
from nps2.experiments.ovs import Switch, enlarge_buffers, sandbox
from nps2.experiments.processes import inside, scratch_directory, wait_until
from nps2.experiments.settings import Network
from nps2.experiments.status import Status
from nps2.hostagents import linux
from nps2.hostagents.settings import AgentSettings
from nps2.schedule import check_path
from nps2.settings import End, Group
from nps2.status import PathState
from nps2.topologies import Topology
from nps2.topologies.readers import jsons
from nps2.topologies.topo import GraphTopo, interface_name

AGENT_HOSTS = {End.SOURCE: "distributor", End.SINK: "collector"}
CLIENTS = {End.SOURCE: "src", End.SINK: "dst"}
MAX_SWITCHES = 100  # one process runs them all, and each slows the others


class Lab:
    """Runs for the length of a `with` block."""

    def __init__(self, network: Network, group: Group, ordinary: bool = False) -> None:
        """Plans, and so finds any mistake, before anything starts."""
        self.plan = _emulated(network.plan(group), group)
        self.group = group.but(paths=len(self.plan.paths))
        self._framework = Framework.choose(network.controller)
        self._delays = _delays(self.plan.topology, network.delay)
        self._ordinary = ordinary
        self._impairments = faults.Impairments()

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
        numbers = range(1, self.group.connections + 1)
        return [(self.net[f"src{number}"], self.net[f"dst{number}"]) for number in numbers]

    def ordinary_hosts(self) -> tuple[Any, Any]:
        return self.net[baselines.HOSTS[End.SOURCE]], self.net[baselines.HOSTS[End.SINK]]

    def cut(self, paths: Iterable[int], silent: bool = False) -> None:
        """Cut the link in the middle of each path. A silent cut leaves the carrier up."""
        if silent:
            self.impair(paths, faults.SILENT)
        else:
            faults.set_carrier([end for path in paths for end in self.middle(path)], up=False)

    def impair(self, paths: Iterable[int], impairment: Impairment, one_way: bool = False) -> None:
        """Spoil the link in the middle of each path: both ways, or towards the sink alone."""
        ends = [end.name for path in paths for end in self.middle(path)[: 1 if one_way else 2]]
        changes = impairment.model_dump(exclude_defaults=True, exclude={"delay"})
        sound = {end: self._sound.get(end, faults.SOUND) for end in ends}
        self._impairments.set(
            {end: s.but(delay=s.delay + impairment.delay, **changes) for end, s in sound.items()}
        )

    def heal(self, paths: Iterable[int] = ()) -> None:
        """Mend all links of these paths, or of all paths."""
        ends = [end for path in paths or self._links for link in self.links(path) for end in link]
        faults.set_carrier(ends, up=True)
        self._impairments.set({e.name: self._sound.get(e.name, faults.SOUND) for e in ends})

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

    def links(self, path: int) -> list[tuple[Any, Any]]:
        """A path's links, access links too, as pairs of Mininet interfaces from source to sink."""
        check_path(path, len(self._links))
        return self._links[path]

    def middle(self, path: int) -> tuple[Any, Any]:
        return self.links(path)[len(self.links(path)) // 2]

    def _has_routes(self) -> bool:
        status = self.controller.status()
        running = linux.run("ovs-vsctl", "list-br").split()
        return status.switches >= len(running) and any(group.paths for group in status.groups)

    def _build(self) -> None:
        clients = {
            (end, connection): f"{CLIENTS[end]}{connection + 1}"
            for end in End
            for connection in range(self.group.connections)
        }
        hosts = [*AGENT_HOSTS.values(), *clients.values()]
        self.topo = topo = GraphTopo(self.plan.topology, taken=[*hosts, *baselines.HOSTS.values()])
        for host in AGENT_HOSTS.values():
            topo.addHost(host, ip=None)
        for end, side in ((End.SOURCE, 0), (End.SINK, -1)):
            for number, path in enumerate(self.plan.paths, 1):
                topo.attach(AGENT_HOSTS[end], f"access{number}", path.nodes[side])
            if self._ordinary:
                host = baselines.HOSTS[end]
                topo.addHost(host, ip=f"{baselines.ADDRESSES[end]}/24", mac=baselines.MACS[end])
                topo.attach(host, f"{host}-eth0", self.plan.paths[0].nodes[side])

        self.net = Mininet(topo, switch=Switch, controller=None, build=False)
        self._stack.callback(self._stop_nodes)
        chart = Path(self._stack.enter_context(scratch_directory())) / "topology.json"
        chart.write_text(jsons.write(self.plan.topology))
        self.controller = Controller(framework=self._framework, topology=str(chart))
        self.net.addController(self.controller)
        self.net.build()
        self._taps: dict[End, list[str]] = {end: [] for end in End}
        for (end, connection), name in clients.items():
            host, tap = self.net.addHost(name, ip=None), f"{name}-eth0"
            own, peer = (_address(connection, e) for e in (end, end.other))
            self._taps[end].append(add_tap(host, tap, self.group.id, end, connection, peer))
            configure(host, ["link set lo up", f"address add {own}/24 dev {tap}"])
            Intf(tap, node=host, moveIntfFn=lambda *_: None).updateIP()

    def _start(self) -> None:
        net, links = self.net, len(self.plan.topology.links)
        net.start()
        interfaces = [f"access{path}" for path in range(1, len(self.plan.paths) + 1)]
        self.agents = Agents(
            self.group,
            {end: net[AGENT_HOSTS[end]] for end in End},
            {
                end: AgentSettings(interfaces=tuple(interfaces), taps=tuple(self._taps[end]))
                for end in End
            },
        )
        self._stack.callback(self.agents.stop)
        wait_until(
            lambda: self.controller.status().links == links,
            "The controller didn't discover all links.",
            timeout=20 + links / 5,
        )
        enlarge_buffers()
        self._sound = {
            end: Impairment(delay=delay, rate=self.group.rate)
            for delay, ends in zip(self._delays, self.topo.link_ends, strict=True)
            for end in ends
        }
        self._stack.callback(self._impairments.close)
        self._impairments.set(self._sound)
        self.agents.wait_ready()
        (group,) = self.controller.status().groups
        self._links = {route.path: self._trace(route.hops) for route in group.paths}
        self.wait_for(self._links, up=True)
        if self._ordinary:
            self._start_ordinary(group.paths[0].hops)

    def _start_ordinary(self, hops: Sequence[Hop]) -> None:
        ports = {}
        for end, name in baselines.HOSTS.items():
            host, peer = self.net[name], end.other
            neighbour = f"{baselines.ADDRESSES[peer]} lladdr {baselines.MACS[peer]}"
            configure(host, [f"neighbour add {neighbour} dev {host.intf()}"])
            # The userspace datapath would forward frames whose checksums are left to do.
            linux.run(*inside(host), "ethtool", "--offload", host.intf(), "tx", "off")
            theirs = _far_end(host.intf())
            ports[end] = theirs.node.ports[theirs]
        route = list(hops)
        route[0] = route[0]._replace(ingress=ports[End.SOURCE])
        route[-1] = route[-1]._replace(egress=ports[End.SINK])
        baselines.install_fixed(route, {int(s.dpid, 16): s.name for s in self.net.switches})

    def _trace(self, hops: Sequence[Hop]) -> list[tuple[Any, Any]]:
        interfaces = {i.name: i for switch in self.net.switches for i in switch.intfList()}
        first = interfaces[interface_name(hops[0].switch, hops[0].ingress)]
        exits = [interfaces[interface_name(hop.switch, hop.egress)] for hop in hops]
        return [(_far_end(first), first), *((exit, _far_end(exit)) for exit in exits)]

    def _stop_nodes(self) -> None:
        """Links and bridges go with the namespace, much faster than `net.stop` removes them."""
        for controller in self.net.controllers:
            controller.stop()
        for node in self.net.values():
            node.terminate()


def _emulated(found: Plan, group: Group) -> Plan:
    """The same plan without the other hosts, and in a large network with only its own nodes."""
    topology, keep = found.topology, {node for path in found.paths for node in path.nodes}
    if len(topology.nodes) <= MAX_SWITCHES:
        keep |= {node.id for node in topology.nodes if not node.is_host}
    if len(keep) == len(topology.nodes):
        return found
    notes = (*topology.notes, f"The lab has {len(keep)} of the {len(topology.nodes)} nodes.")
    sources, sinks = ([path.nodes[side] for path in found.paths] for side in (0, -1))
    options: dict[str, Any] = {
        "failures": group.failures,
        "disjoint": found.disjoint,
        "weight": found.weight,
    }
    return plan(replace(topology.keeping(keep), notes=notes), sources, sinks, len(sinks), **options)


def _delays(topology: Topology, delay: float | str) -> list[float]:
    """Each link's, in ms."""
    if not isinstance(delay, str):
        return [delay] * len(topology.links)
    if unknown := sum(link.km is None for link in topology.links):
        raise InputError(
            f"{topology.name} has {plural(unknown, 'link')} of unknown length, so delay can't "
            "come from distance. Give it in ms, as in --delay 2."
        )
    return [(link.km or 0) * MS_PER_KM for link in topology.links]


def _address(connection: int, end: End) -> str:
    return f"10.0.{connection + 1}.{1 if end is End.SOURCE else 2}"


def _far_end(interface: Any) -> Any:
    link = interface.link
    return link.intf2 if link.intf1 is interface else link.intf1

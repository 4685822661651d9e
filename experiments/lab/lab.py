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

from nps2.controller.planning.plans import Plan
from nps2.controller.settings import Framework
from nps2.errors import InputError
from nps2.experiments import rivals
from nps2.experiments.lab import clients
from nps2.experiments.lab.settings import Network
from nps2.experiments.rivals.plain_hosts import PlainHosts
from nps2.plugin import Controller, Protection, Switch, pace, sandbox
from nps2.plugin.faults.impairments import UNLIMITED, Impairment, by_place
from nps2.plugin.faults.links import Ends
from nps2.plugin.protection import Target
from nps2.plugin.status import Status
from nps2.plugin.survey import Survey
from nps2.plugin.system import ovs
from nps2.plugin.system.processes import configure, scratch_directory, wait_until
from nps2.settings import End, Group
from nps2.topologies.topo import GraphTopo, interface_name

AGENT_HOSTS = {End.SOURCE: "distributor", End.SINK: "collector"}
ETHERNET_MTU = 1500


class _BatchedSwitch(Switch):
    BATCHED = True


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

        A `baseline` adds two plain hosts, whose traffic it carries over the same links.
        """
        self.plan = plan or network.plan(group)
        self.code = group.coded(len(self.plan.paths), self.plan.needed)  # as the agents start
        self.group = (
            self.plan.pinned(group, self.plan.topology.dpids) if group.wishes else self.code
        )
        self._framework = Framework.choose(network.controller)
        links, delays = self.plan.topology.links, network.delays(self.plan.topology)
        rates = [
            group.rate or (link.mbit and min(max(0.01, link.mbit), UNLIMITED)) for link in links
        ]
        self._shapes = [Impairment(delay=d, rate=r) for d, r in zip(delays, rates, strict=True)]
        self._path_rate = (
            pace.rate(self.plan) if group.wishes else group.rate or pace.rate(self.plan)
        )
        self.group = self.group.but(
            rate=group.rate if group.reprotect is not None else self._path_rate
        )
        taken = [name for end in End for name in clients.names(end, group.connections)]
        taken += [*AGENT_HOSTS.values(), *rivals.HOSTS.values(), "c0"]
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
            self._protect()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def title(self) -> str:
        plan, scheme = self.plan, self.group.scheme.upper()
        notes = "".join(f"\nNote: {note}" for note in plan.topology.notes)
        return f"{scheme} on {plan.shape} of {plan.topology.name}, {plan.promise}{notes}"

    @property
    def packet_rate(self) -> float:
        """Packets a second for a stream of mixed sizes that one path can carry with ease."""
        return min(5000, 50 * self._path_rate) if self._path_rate else 5000

    def clients(self) -> list[tuple[Any, Any]]:
        """Each connection's source and sink host."""
        return self.net.pairs

    def plain_hosts(self) -> tuple[Any, Any]:
        return self.net[rivals.HOSTS[End.SOURCE]], self.net[rivals.HOSTS[End.SINK]]

    def cut(self, targets: Iterable[Target], silent: bool = False) -> None:
        """Without waiting for it to show."""
        if targets := list(targets):
            self.protection.cut(*targets, silent=silent, wait=False)

    def heal(self, targets: Sequence[Target] = ()) -> None:
        """Mend all links of these, or else all links, without waiting for it to show."""
        if targets:
            self.protection.heal(*targets, wait=False)
        else:
            self.protection.links.heal((link.intf1, link.intf2) for link in self.net.links)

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
        return self.protection.status()

    def flow_tables(self) -> ovs.FlowTables:
        return ovs.FlowTables(switch.name for switch in self.net.switches)

    def bytes_carried(self) -> int:
        """By all links between switches so far, in both directions."""
        names = {end.name for link in self.links for end in link}
        lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        counters = (line.replace(":", " ").split() for line in lines)
        return sum(int(fields[1]) for fields in counters if fields[0] in names)

    def _has_routes(self) -> bool:
        status = self.controller.status()
        return status.switches >= len(ovs.bridges()) and any(group.paths for group in status.groups)

    def _build(self) -> None:
        self.net = net = clients.PairedNet(self._topo, _BatchedSwitch, controller=None, build=False)
        self._stack.callback(self._stop_nodes)
        directory = Path(self._stack.enter_context(scratch_directory()))
        apps = self.plain.apps(directory) if self.plain else []
        self.controller = net.addController(Controller(framework=self._framework, apps=apps))
        net.build()
        if self.group.mtu > ETHERNET_MTU:
            for ends in by_place(
                i for link in net.links for i in (link.intf1, link.intf2)
            ).values():
                configure(
                    ends[0].node, [f"link set dev {end} mtu {self.group.mtu}" for end in ends]
                )
        net.start()
        named = {i.name: i for switch in net.switches for i in switch.intfList()}
        self.links: list[Ends] = [  # between switches, in the topology's order
            (named[interface_name(*a)], named[interface_name(*b)]) for a, b in self._topo.link_ports
        ]

    def _protect(self) -> None:
        """As `protect` does, but the traffic is the clients' and not the agents' hosts' own."""
        coverage = clients.Clients(
            self.net, self.group.connections, max(ETHERNET_MTU, self.group.mtu)
        )
        self.net.pairs = coverage.pairs
        survey = Survey(self.net, {end: self.net[name] for end, name in AGENT_HOSTS.items()})
        self.protection = protection = Protection(self.net, survey, self.group, coverage)
        self._stack.callback(protection.remove)
        self._stack.callback(self._stop_hosts)
        protection.layout = replace(protection.layout, title=self.title)
        self.agents = protection.agents
        protection.links.shape(dict(zip(self.links, self._shapes, strict=True)))
        if self.plain:
            self.plain.start(self.net)
        self.agents.wait_for(protection.routes.numbers, up=True)

    def _stop_hosts(self) -> None:
        """Then `remove` finds no network to put right, and only has processes to stop."""
        for host in self.net.hosts:
            host.terminate()

    def _stop_nodes(self) -> None:
        """Links and bridges go with the namespace, much faster than `net.stop` removes them."""
        for controller in self.net.controllers:
            controller.stop()
        for node in self.net.values():
            node.terminate()

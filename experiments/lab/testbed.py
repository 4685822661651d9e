"""A plan's network in Mininet, with its own Open vSwitch, and a controller for a rival's apps."""

from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from nps2.controller.planning.plans import Plan
from nps2.controller.settings import Framework
from nps2.experiments import rivals
from nps2.experiments.lab import clients
from nps2.experiments.lab.settings import Network
from nps2.experiments.rivals.plain_hosts import PlainHosts
from nps2.plugin import Controller, Switch, sandbox
from nps2.plugin.faults.impairments import UNLIMITED, Impairment, by_place
from nps2.plugin.faults.links import Ends, Links
from nps2.plugin.system import ovs
from nps2.plugin.system.buffers import Buffers
from nps2.plugin.system.doctor import has_kernel_datapath
from nps2.plugin.system.processes import configure, scratch_directory
from nps2.settings import Group
from nps2.topologies.topo import GraphTopo, interface_name

ETHERNET_MTU = 1500


class _BatchedSwitch(Switch):
    BATCHED = True


class Testbed:
    """Runs for the length of a `with` block."""

    IS_PROTECTED = False
    controller: Controller
    faults: Links

    def __init__(
        self,
        network: Network,
        group: Group,
        rival: rivals.Rival | None,
        plan: Plan,
        taken: Collection[str] = (),
    ) -> None:
        """A `rival` with apps adds two plain hosts, whose traffic those carry."""
        self.plan, self.log, self._mtu = plan, "", group.mtu
        self._framework = Framework.choose(network.controller)
        links, delays = plan.topology.links, network.delays(plan.topology)
        rates = [
            group.rate or (link.mbit and min(max(0.01, link.mbit), UNLIMITED)) for link in links
        ]
        self._shapes = [Impairment(delay=d, rate=r) for d, r in zip(delays, rates, strict=True)]
        self._topo = GraphTopo(plan.topology, [*taken, *rivals.HOSTS.values(), "c0"])
        self.plain = PlainHosts(rival, plan, self._topo, network.bfd_ms) if rival else None

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self._stack.enter_context(sandbox())
            self._build()
            self._start()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def clients(self) -> list[tuple[Any, Any]]:
        """Each connection's source and sink host."""
        return [self.plain_hosts()]

    def plain_hosts(self) -> tuple[Any, Any]:
        assert self.plain
        return self.plain.hosts

    def mend(self) -> None:
        """Every link, without waiting for it to show."""
        self.faults.heal((link.intf1, link.intf2) for link in self.net.links)

    def wait_ready(self) -> None:
        """Until traffic can flow, with every link sound."""
        if self.plain and self.controller.daemon:
            self.plain.wait_ready(self.controller.daemon)
            if not (self.IS_PROTECTED or has_kernel_datapath()):
                Buffers().enlarge()  # as `protect` does, once the switches have sent something

    def flow_tables(self) -> ovs.FlowTables:
        return ovs.FlowTables(switch.name for switch in self.net.switches)

    def bytes_carried(self) -> int:
        """By all links between switches so far, in both directions."""
        names = {end.name for link in self.links for end in link}
        lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        counters = (line.replace(":", " ").split() for line in lines)
        return sum(int(fields[1]) for fields in counters if fields[0] in names)

    def _build(self) -> None:
        self.net = net = clients.PairedNet(self._topo, _BatchedSwitch, controller=None, build=False)
        self._stack.callback(self._stop_nodes)
        settings: dict[str, Any] = {"framework": self._framework}
        if self.plain:
            self.plain.describe(Path(self._stack.enter_context(scratch_directory())))
            settings |= self.plain.rival.model_dump(include={"apps", "observe_links"})
        self.controller = net.addController(Controller(apps_only=not self.IS_PROTECTED, **settings))
        net.build()
        if self._mtu > ETHERNET_MTU:
            for ends in by_place(
                i for link in net.links for i in (link.intf1, link.intf2)
            ).values():
                configure(ends[0].node, [f"link set dev {end} mtu {self._mtu}" for end in ends])
        net.start()
        named = {i.name: i for switch in net.switches for i in switch.intfList()}
        self.links: list[Ends] = [  # between switches, in the topology's order
            (named[interface_name(*a)], named[interface_name(*b)]) for a, b in self._topo.link_ports
        ]

    def _start(self) -> None:
        if not self.IS_PROTECTED:
            self.faults = Links()
            self._stack.callback(self.faults.close)
        self.faults.shape(dict(zip(self.links, self._shapes, strict=True)))
        if self.plain:
            self.plain.start(self.net)
        self.wait_ready()

    def _stop_nodes(self) -> None:
        """Links and bridges go with the namespace, much faster than `net.stop` removes them."""
        for controller in self.net.controllers:
            self.log = controller.daemon.log() if controller.daemon else ""
            controller.stop()
        for node in self.net.values():
            node.terminate()

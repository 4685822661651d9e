"""The two ordinary hosts of a lab, and what carries their traffic."""

import json
import os
from pathlib import Path
from typing import Any

from nps2.controller.planning import planner
from nps2.controller.planning.flow import PlannedPath
from nps2.controller.planning.plans import Plan
from nps2.controller.rules import Hop, Port, hops_through
from nps2.experiments.rivals import ADDRESSES, HOSTS, MACS, REROUTE_CHART, Baseline, failover
from nps2.hostagents import linux
from nps2.plugin.system.ovs import ofctl
from nps2.plugin.system.processes import configure, inside, wait_until
from nps2.settings import End, Weight
from nps2.topologies.topo import GraphTopo, interface_name


class PlainHosts:
    def __init__(self, baseline: Baseline, plan: Plan, topo: GraphTopo, bfd_ms: int) -> None:
        """Adds the hosts to `topo`, at the ends of the plan's first path."""
        self.baseline = baseline
        self._plan, self._topo, self._bfd_ms = plan, topo, bfd_ms
        self._paths = plan.paths[:1] if baseline is Baseline.NONE else plan.paths
        if plan.overlap and baseline is not Baseline.NONE:  # failover needs disjoint ones
            ends = plan.paths[0].ends
            self._paths = planner.plan(plan.topology, *ends, failures=0, weight=plan.weight).paths
        self._ports = {}
        for end, node in zip(End, plan.paths[0].ends, strict=True):
            topo.addHost(HOSTS[end], ip=f"{ADDRESSES[end]}/24", mac=MACS[end])
            self._ports[end] = Port(*topo.attach(HOSTS[end], f"{HOSTS[end]}-eth0", node))

    def apps(self, directory: Path) -> list[str]:
        """The apps that the controller must load, with what they need put in place."""
        if self.baseline is not Baseline.REROUTE:
            return []
        plan, links = self._plan, []
        ranks = {link: rank for rank, path in enumerate(plan.paths) for link in path.links}
        for index, link in enumerate(plan.topology.links):
            cost = {Weight.KM: link.km, Weight.DELAY: link.delay_ms}.get(plan.weight) or 1
            tie_break = 1e-6 * ranks.get(index, len(plan.paths))  # in the order of the plan
            links.append((*self._topo.link_ports[index], cost + tie_break))
        chart = directory / "reroute.json"
        chart.write_text(json.dumps({"hosts": self._ports, "links": links}))
        os.environ[REROUTE_CHART] = str(chart)  # the sandbox restores the environment
        return ["nps2.experiments.rivals.reroute"]

    def start(self, net: Any) -> None:
        for end in End:
            host = net[HOSTS[end]]
            neighbour = f"{ADDRESSES[end.other]} lladdr {MACS[end.other]} dev {host.intf()}"
            configure(host, [f"neighbour add {neighbour}"])
            # On either datapath, links then carry and queue real frames, not 64 KB at a time.
            linux.run(*inside(host), "ethtool", "--offload", host.intf(), "tx", "off")
        if self.baseline is Baseline.REROUTE:
            return
        names = {int(switch.dpid, 16): switch.name for switch in net.switches}
        for switch, tables in failover.tables(list(map(self._route, self._paths))).items():
            ofctl("add-groups", names[switch], "-", input="\n".join(tables.groups))
            ofctl("add-flows", names[switch], "-", input="\n".join(tables.flows))
        if self.baseline is Baseline.FAST_FAILOVER_BFD:
            bfd = "bfd:enable=true", f"bfd:min_tx={self._bfd_ms}", f"bfd:min_rx={self._bfd_ms}"
            settings = (("--", "set", "interface", name, *bfd) for name in self._interfaces())
            linux.run("ovs-vsctl", *(word for words in settings for word in words))

    def wait_ready(self) -> None:
        """Wait until BFD, if it is in use, watches every link at its full speed."""
        if self.baseline is Baseline.FAST_FAILOVER_BFD:
            wait_until(self._bfd_is_fast, "BFD doesn't come up.")

    def _bfd_is_fast(self) -> bool:
        """A session that has just come up still runs at one packet a second."""
        sessions, count = linux.run("ovs-appctl", "bfd/show"), len(self._interfaces())
        signs = "Forwarding: true", f"RX Interval: Approx {self._bfd_ms}ms"
        return all(sessions.count(sign) == count for sign in signs)

    def _interfaces(self) -> list[str]:
        links = (self._topo.link_ports[link] for path in self._paths for link in path.links)
        return [interface_name(*port) for ports in links for port in ports]

    def _route(self, path: PlannedPath) -> list[Hop]:
        ports = [self._ports[End.SOURCE]]
        for link in path.links:
            a, b = (Port(*port) for port in self._topo.link_ports[link])
            ports += [a, b] if a.switch == ports[-1].switch else [b, a]
        return hops_through([*ports, self._ports[End.SINK]])

"""The two ordinary hosts of a lab, and what carries their traffic."""

import json
import os
import time
from pathlib import Path
from typing import Any

from nps2.controller.planning import planner
from nps2.controller.planning.flow import PlannedPath
from nps2.controller.planning.plans import Plan
from nps2.controller.rules import Hop, Port, hops_through
from nps2.experiments.rivals import ADDRESSES, CHART, HOSTS, MACS, Rival
from nps2.hostagents import linux
from nps2.plugin.system.processes import Daemon, configure, inside, wait_until
from nps2.settings import End, Weight
from nps2.topologies.topo import GraphTopo, interface_name

DISCOVERY = 3.0  # seconds for Ryu to find the links, which a user would wait for too


class PlainHosts:
    def __init__(self, rival: Rival, plan: Plan, topo: GraphTopo, bfd_ms: int) -> None:
        """Adds the hosts to `topo`, at the ends of the plan's first path."""
        self.rival = rival
        self._plan, self._topo, self._bfd_ms = plan, topo, bfd_ms
        self._paths, ends = plan.paths, plan.paths[0].ends
        if plan.overlap:  # failover needs disjoint ones
            self._paths = planner.plan(plan.topology, *ends, failures=0, weight=plan.weight).paths
        self._ports = {}
        for end, node in zip(End, ends, strict=True):
            topo.addHost(HOSTS[end], ip=f"{ADDRESSES[end]}/24", mac=MACS[end])
            self._ports[end] = Port(*topo.attach(HOSTS[end], f"{HOSTS[end]}-eth0", node))

    def describe(self, directory: Path) -> None:
        """Leave the network where apps can read it, if they care to."""
        plan, links = self._plan, []
        ranks = {link: rank for rank, path in enumerate(self._paths) for link in path.links}
        for index, link in enumerate(plan.topology.links):
            cost = {Weight.KM: link.km, Weight.DELAY: link.delay_ms}.get(plan.weight) or 1
            tie_break = 1e-6 * ranks.get(index, len(plan.paths))  # in the order of the plan
            links.append((*self._topo.link_ports[index], cost + tie_break))
        chart = {
            "hosts": self._ports,
            "links": links,
            "routes": list(map(self._route, self._paths)),
        }
        (file := directory / "network.json").write_text(json.dumps(chart))
        os.environ[CHART] = str(file)  # the sandbox restores the environment

    def start(self, net: Any) -> None:
        self.hosts = net[HOSTS[End.SOURCE]], net[HOSTS[End.SINK]]
        for end, host in zip(End, self.hosts, strict=True):
            neighbour = f"{ADDRESSES[end.other]} lladdr {MACS[end.other]} dev {host.intf()}"
            if not self.rival.arp:
                configure(host, [f"neighbour add {neighbour}"])
            # On either datapath, links then carry and queue real frames, not 64 KB at a time.
            linux.run(*inside(host), "ethtool", "--offload", host.intf(), "tx", "off")
        if self.rival.bfd:
            bfd = "bfd:enable=true", f"bfd:min_tx={self._bfd_ms}", f"bfd:min_rx={self._bfd_ms}"
            settings = (("--", "set", "interface", name, *bfd) for name in self._interfaces())
            linux.run("ovs-vsctl", *(word for words in settings for word in words))
        time.sleep(DISCOVERY * self.rival.observe_links)

    def wait_ready(self, controller: Daemon) -> None:
        """Wait until the hosts are connected, and BFD, if it is in use, runs at its full speed."""

        def connected() -> bool:
            controller.check()
            return not self.hosts[0].pexec("ping", "-c1", "-W1", ADDRESSES[End.SINK])[2]

        if self.rival.bfd:
            wait_until(self._bfd_is_fast, "BFD doesn't come up.")
        failure = f"It hasn't connected the two hosts in {self.rival.patience:g} s."
        wait_until(
            connected, failure, self.rival.patience, f"{self.rival.name} to connect the hosts"
        )

    def _bfd_is_fast(self) -> bool:
        """A session that has just come up still runs at one packet a second."""
        sessions, count = linux.run("ovs-appctl", "bfd/show"), len(self._interfaces())
        signs = "Forwarding: true", f"RX Interval: Approx {self._bfd_ms}ms"
        return all(sessions.count(sign) == count for sign in signs)

    def _interfaces(self) -> list[str]:
        routed = [self._topo.link_ports[link] for path in self._paths for link in path.links]
        links = self._topo.link_ports if self.rival.bfd == "all" else routed
        return [interface_name(*port) for ports in links for port in ports]

    def _route(self, path: PlannedPath) -> list[Hop]:
        ports = [self._ports[End.SOURCE]]
        for link in path.links:
            a, b = (Port(*port) for port in self._topo.link_ports[link])
            ports += [a, b] if a.switch == ports[-1].switch else [b, a]
        return hops_through([*ports, self._ports[End.SINK]])

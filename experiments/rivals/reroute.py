"""A Ryu app that recomputes the shortest path when a port goes down or up.

It is built to be quick: it is told the network, acts on the first message about a link, sends
only the rules that change, and waits for no barrier.
"""

import json
import os
from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx as nx

from nps2.controller.framework import BaseApp, events, handler, is_up, ofp, on, output, parser
from nps2.experiments.rivals import CHART, COOKIE, MACS
from nps2.settings import End


class Reroute(BaseApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        chart = json.loads(Path(os.environ[CHART]).read_text())
        self._hosts = {End(end): tuple(port) for end, port in chart["hosts"].items()}
        self._links = [(tuple(a), tuple(b), cost) for a, b, cost in chart["links"]]
        self._down: set[tuple[int, int]] = set()
        self._datapaths: dict[int, Any] = {}
        self._installed: dict[tuple[int, End], int] = {}  # the port, by switch and destination

    @on(events.EventOFPStateChange, handler.MAIN_DISPATCHER)
    def _connected(self, event: Any) -> None:
        self._datapaths[event.datapath.id] = event.datapath
        self._installed.clear()
        self._route()

    @on(events.EventOFPPortStatus)
    def _port_status(self, event: Any) -> None:
        port = event.msg.datapath.id, event.msg.desc.port_no
        (self._down.discard if is_up(event.msg.desc) else self._down.add)(port)
        self._route()

    def _route(self) -> None:
        graph: nx.DiGraph[int] = nx.DiGraph()
        for a, b, cost in sorted(self._links, key=lambda link: -link[2]):
            if self._down.isdisjoint((a, b)):
                graph.add_edge(a[0], b[0], port=a[1], weight=cost)
                graph.add_edge(b[0], a[0], port=b[1], weight=cost)
        try:
            path = nx.dijkstra_path(graph, self._hosts[End.SOURCE][0], self._hosts[End.SINK][0])
        except nx.NetworkXException:
            return  # no way is left
        for towards, switches in ((End.SINK, path), (End.SOURCE, path[::-1])):
            exits = [(a, graph.edges[a, b]["port"]) for a, b in pairwise(switches)]
            for switch, port in reversed([*exits, self._hosts[towards]]):  # the far end first
                self._install(switch, towards, port)

    def _install(self, switch: int, towards: End, port: int) -> None:
        if switch in self._datapaths and self._installed.get((switch, towards)) != port:
            self._installed[switch, towards] = port
            datapath, match = self._datapaths[switch], parser.OFPMatch(eth_dst=MACS[towards])
            datapath.send_msg(
                parser.OFPFlowMod(datapath, cookie=COOKIE, match=match, instructions=output(port))
            )

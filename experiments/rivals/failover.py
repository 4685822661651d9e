"""A Ryu app for fast failover with crankback.

A switch that finds its next link dead sends the frame back the way it came. The first switch sees
which route it returns from, and tries the later ones. So a cut in mid-path needs no controller.
"""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nps2.controller.framework import BaseApp, events, handler, ofp, on, parser
from nps2.experiments.rivals import CHART, COOKIE, MACS
from nps2.settings import End

Entry = tuple[int, End, int, Sequence[int]]  # at a switch, towards an end, from a port: its exits


class Hop(NamedTuple):
    """As the chart has it."""

    switch: int
    ingress: int
    egress: int


class Failover(BaseApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofp.OFP_VERSION,)
    most_routes: int | None = None

    @on(events.EventOFPStateChange, handler.MAIN_DISPATCHER)
    def _connected(self, event: Any) -> None:
        datapath, chart = event.datapath, json.loads(Path(os.environ[CHART]).read_text())
        routes = [[Hop(*hop) for hop in route] for route in chart["routes"][: self.most_routes]]
        for number, (switch, towards, ingress, exits) in enumerate(_entries(routes), 1):
            if switch != datapath.id:
                continue
            actions = [
                parser.OFPActionOutput(ofp.OFPP_IN_PORT if p == ingress else p) for p in exits
            ]
            if len(exits) > 1:  # the first that is alive
                pairs = zip(exits, actions, strict=True)
                buckets = [parser.OFPBucket(watch_port=port, actions=[out]) for port, out in pairs]
                datapath.send_msg(
                    parser.OFPGroupMod(datapath, ofp.OFPGC_ADD, ofp.OFPGT_FF, number, buckets)
                )
                actions = [parser.OFPActionGroup(number)]
            match = parser.OFPMatch(in_port=ingress, eth_dst=MACS[towards])
            steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
            datapath.send_msg(parser.OFPFlowMod(datapath, COOKIE, match=match, instructions=steps))


def _entries(routes: Sequence[Sequence[Hop]]) -> Iterator[Entry]:
    """For link-disjoint routes between the same two host ports, in order of preference."""
    backwards = [[Hop(h.switch, h.egress, h.ingress) for h in reversed(route)] for route in routes]
    for towards, ways in ((End.SINK, routes), (End.SOURCE, backwards)):
        first = ways[0][0]
        exits = [way[0].egress for way in ways]
        for tried, ingress in enumerate([first.ingress, *exits[:-1]]):
            yield first.switch, towards, ingress, exits[tried:]
        for way in ways:
            yield way[-1].switch, towards, way[-1].ingress, [way[-1].egress]
            for switch, ingress, egress in way[1:-1]:
                if way is ways[-1]:  # there is nothing to go back for
                    yield switch, towards, ingress, [egress]
                else:
                    yield switch, towards, ingress, [egress, ingress]
                    yield switch, towards, egress, [ingress]

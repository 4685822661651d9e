"""Fast failover with crankback, as flows and groups in ovs-ofctl's words.

A switch that finds its next link dead sends the frame back the way it came. The first switch sees
which route it returns from, and tries the later ones. So a cut in mid-path needs no controller.
With one route this is plain, unprotected forwarding.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from nps2.controller.rules import Hop
from nps2.experiments.rivals import COOKIE, MACS
from nps2.settings import End


@dataclass
class Tables:
    flows: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)

    def forward(self, towards: End, ingress: int, *choices: int) -> None:
        """Send frames from `ingress` out of the first of `choices` that is alive."""
        outputs = ["in_port" if port == ingress else f"output:{port}" for port in choices]
        action = outputs[0]
        if len(choices) > 1:
            number = len(self.groups) + 1
            pairs = zip(choices, outputs, strict=True)
            buckets = ",".join(f"bucket=watch_port:{port},actions={out}" for port, out in pairs)
            self.groups.append(f"group_id={number},type=ff,{buckets}")
            action = f"group:{number}"
        self.flows.append(
            f"cookie={COOKIE},in_port={ingress},dl_dst={MACS[towards]},actions={action}"
        )


def tables(routes: Sequence[Sequence[Hop]]) -> dict[int, Tables]:
    """For link-disjoint routes between the same two host ports, in order of preference."""
    switches: dict[int, Tables] = defaultdict(Tables)
    backwards = [[Hop(h.switch, h.egress, h.ingress) for h in reversed(route)] for route in routes]
    for towards, ways in ((End.SINK, routes), (End.SOURCE, backwards)):
        first = ways[0][0]
        exits = [way[0].egress for way in ways]
        for tried, ingress in enumerate([first.ingress, *exits[:-1]]):
            switches[first.switch].forward(towards, ingress, *exits[tried:])
        for way in ways:
            switches[way[-1].switch].forward(towards, way[-1].ingress, way[-1].egress)
            for switch, ingress, egress in way[1:-1]:
                if way is ways[-1]:  # there is nothing to go back for
                    switches[switch].forward(towards, ingress, egress)
                else:
                    switches[switch].forward(towards, ingress, egress, ingress)
                    switches[switch].forward(towards, egress, ingress)
    return switches

"""Ordinary forwarding between two hosts, to hold beside protection."""

from collections import defaultdict
from collections.abc import Sequence

from nps2.controller.rules import Hop
from nps2.experiments.flows import ofctl
from nps2.settings import End

COOKIE = 0xBA5E
HOSTS = {End.SOURCE: "plainsrc", End.SINK: "plaindst"}
ADDRESSES = {End.SOURCE: "10.1.0.1", End.SINK: "10.1.0.2"}
MACS = {End.SOURCE: "02:50:00:00:00:01", End.SINK: "02:50:00:00:00:02"}


def install_fixed(route: Sequence[Hop], switches: dict[int, str]) -> None:
    flows = defaultdict(list)
    for hop in route:
        for towards, port in ((End.SINK, hop.egress), (End.SOURCE, hop.ingress)):
            flows[hop.switch].append(f"cookie={COOKIE},dl_dst={MACS[towards]},actions={port}")
    for switch, lines in flows.items():
        ofctl("add-flows", switches[switch], "-", input="\n".join(lines))

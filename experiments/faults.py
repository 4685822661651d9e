"""What can be done to a link: cut it, silence it, or limit its rate.

Frames are caught as they leave an interface. A userspace switch reads its ports before any hook
on the way in could act.
"""

from collections.abc import Iterable
from typing import Any

from nps2.experiments.processes import inside
from nps2.hostagents import linux

FRAME = 1514  # bytes


def set_carrier(interfaces: Iterable[Any], up: bool) -> None:
    """Take Mininet interfaces up or down, with as little time between them as can be."""
    by_place: dict[tuple[str, ...], str] = {}
    for interface in interfaces:
        place = inside(interface.node) if interface.node.inNamespace else ()
        command = f"link set dev {interface} {'up' if up else 'down'}\n"
        by_place[place] = by_place.get(place, "") + command
    for place, commands in by_place.items():
        linux.run(*place, "ip", "-batch", "-", input=commands)


def set_verdicts(verdicts: dict[str, str]) -> None:
    """Give each switch interface an nftables rule for what leaves it, all at one instant."""
    script = ["add table netdev nps2"]
    for name, verdict in verdicts.items():
        hook = f'{{ type filter hook egress device "{name}" priority 0; }}'
        script += [f"add chain netdev nps2 {name} {hook}", f"flush chain netdev nps2 {name}"]
        script += [f"add rule netdev nps2 {name} {verdict}"] if verdict else []
    linux.run("nft", "-f", "-", input="\n".join(script) + "\n")


def limit_rate(interfaces: Iterable[str], mbit: float) -> None:
    burst = max(4 * FRAME, int(mbit * 1e6 / 8 * 0.005))
    queue = max(100 * FRAME, 10 * burst)
    qdisc = f"root tbf rate {mbit}mbit burst {burst} limit {queue}"
    script = "".join(f"qdisc replace dev {name} {qdisc}\n" for name in interfaces)
    linux.run("tc", "-batch", "-", input=script)

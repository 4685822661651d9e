"""Routes, and the flow rules that make them.

A rule's cookie marks it as ours and says which hop of which route it is. So the switches hold the
whole plan, and a restarted controller reads it back, even across links that are down.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nps2 import wire
from nps2.errors import InputError
from nps2.settings import End

COOKIE = 0x4E5032 << 40  # "NP2"
COOKIE_MASK = 0xFFFFFF << 40
PRIORITY = 0xF000
MAX_HOPS = 255
TO_CONTROLLER = 0xFFFFFFFD  # OFPP_CONTROLLER
LLDP_TYPE = 0x88CC


class Port(NamedTuple):
    switch: int
    number: int


class Hop(NamedTuple):
    """A route's way through one switch, from source to sink."""

    switch: int
    ingress: int
    egress: int

    @property
    def ports(self) -> tuple[Port, Port]:
        return Port(self.switch, self.ingress), Port(self.switch, self.egress)


Route = list[Hop | None]  # None where a hop has yet to be read back from its switch
Match = frozenset[tuple[str, int | str]]  # OpenFlow's field names, with their values


class Rule(NamedTuple):
    cookie: int
    match: Match
    output: int

    @classmethod
    def of(cls, cookie: int, output: int, **match: int | str) -> "Rule":
        return cls(cookie, frozenset(match.items()), output)


class Place(NamedTuple):
    """Where a rule belongs."""

    group: int
    paths: int
    path: int
    hops: int
    hop: int  # from 0


# Every switch passes up our own LLDP probes and the agents' hellos, and nothing else.
TRAPS = frozenset(
    {
        Rule.of(COOKIE, TO_CONTROLLER, eth_type=LLDP_TYPE, eth_src=wire.CONTROLLER_MAC),
        Rule.of(COOKIE, TO_CONTROLLER, eth_type=wire.ETHER_TYPE, eth_dst=wire.CONTROLLER_MAC),
    }
)


def hops_through(ports: Sequence[Port]) -> list[Hop]:
    """The hops that enter and leave by each of `ports` in turn."""
    if len(ports) > 2 * MAX_HOPS:
        raise InputError(f"A path crosses {len(ports) // 2} switches. The limit is {MAX_HOPS}.")
    return [Hop(a.switch, a.number, b.number) for a, b in zip(ports[::2], ports[1::2], strict=True)]


def rules_for(group: int, routes: Sequence[Route]) -> Iterator[tuple[int, Rule]]:
    """Each rule of a group, in both directions, with its switch."""
    for path, route in enumerate(routes, 1):
        for index, hop in enumerate(route):
            if hop is None:
                continue
            cookie = COOKIE | group << 24 | len(routes) << 16 | len(route) << 8 | index
            ways = {End.SINK: (hop.ingress, hop.egress), End.SOURCE: (hop.egress, hop.ingress)}
            for towards, (ingress, egress) in ways.items():
                label = wire.label(group, towards, path)
                yield (
                    hop.switch,
                    Rule.of(
                        cookie, egress, in_port=ingress, eth_type=wire.ETHER_TYPE, eth_dst=label
                    ),
                )


def read_back(switch: int, rule: Rule) -> tuple[Place, Hop] | None:
    """The hop that one of our rules stands for, unless it is a trap or makes no sense."""
    match = dict(rule.match)
    group, paths, hops, index = rule.cookie >> 24 & 0xFFFF, *(rule.cookie & 0xFFFFFF).to_bytes(3)
    ingress, label = match.get("in_port"), str(match.get("eth_dst", "00"))
    path = int(label[-2:], 16)
    if not (isinstance(ingress, int) and 1 <= path <= paths and index < hops):
        return None
    ports = (ingress, rule.output)
    forward = label == wire.label(group, End.SINK, path)
    return Place(group, paths, path, hops, index), Hop(switch, *(ports if forward else ports[::-1]))

"""Which traffic is protected, and how it is led into the agents' TAP devices."""

import json
from collections.abc import Callable, Mapping, Sequence
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Any, Protocol

from nps2.errors import InputError
from nps2.hostagents import linux
from nps2.hostagents.agent import tap_mac
from nps2.plugin.system.processes import configure, inside, namespace
from nps2.settings import End, Group

Prefix = IPv4Network | IPv6Network
Undo = Callable[..., object]  # takes a function and its arguments, to be called later

TABLES = 0x4E500000  # a group's routing table is this plus its id
PREFERENCE = 78  # of its rule: before the main table's, and any that `ip rule` numbered itself
NEXT_HOPS = {4: "169.254.78.80", 6: "fe80::4e50"}  # they stand for the far TAP device
SETTINGS = Path("/proc/sys/net")
FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}


class Coverage(Protocol):
    addresses: dict[End, tuple[str, ...]]

    def plug(self, group: Group, end: End, undo: Undo, undo_last: Undo) -> tuple[str, ...]:
        """Make an end's TAP devices, and return what its agent calls them.

        What is given to `undo` is done on removal, and to `undo_last` once no protection is left.
        """


class Routed:
    """The hosts' own addresses, and any subnets behind them.

    The routes go into a table of their own, so the host's stay as they are.
    """

    def __init__(self, hosts: Mapping[End, Any], subnets: object = None) -> None:
        self._hosts = hosts
        self._own = {end: _addresses(host) for end, host in hosts.items()}
        self._subnets = _subnets(subnets)
        for end, host in hosts.items():
            for far in self._subnets[end.other]:
                if near := [p for p in self._own[end] + self._subnets[end] if _overlap(p, far)]:
                    raise InputError(
                        f"subnets: {far} is given for {hosts[end.other]}'s side, but overlaps "
                        f"{_shown(near[0])} on {host}'s. Give the source's first, then the sink's."
                    )
        sides = {
            end: [p for p in self._own[end] if p not in self._own[end.other]] + self._subnets[end]
            for end in End
        }
        versions = set.intersection(*({prefix.version for prefix in sides[end]} for end in End))
        if not versions:
            names = " and ".join(host.name for host in hosts.values())
            raise InputError(f"{names} each need an IP address of their own, of the same version.")
        self._covered = {end: [p for p in sides[end] if p.version in versions] for end in End}
        self.addresses = {end: tuple(map(_shown, self._covered[end])) for end in End}

    def plug(self, group: Group, end: End, undo: Undo, undo_last: Undo) -> tuple[str, ...]:
        host, tap, table = self._hosts[end], f"nps{group.id}", TABLES + group.id
        # Frames of any size cross the paths, so none that fitted the host's links need be cut.
        mtu = max(group.mtu, *(i["mtu"] for i in _interfaces(host) if i["link_type"] == "ether"))
        linux.run(*inside(host), "ip", "tuntap", "add", "dev", tap, "mode", "tap")
        undo(_unless_gone, configure, host, [f"link delete {tap}"])  # its routes go with it
        far = self._covered[end.other]
        versions = sorted({prefix.version for prefix in far})
        if 6 in versions:
            _set(host, f"ipv6/conf/{tap}/disable_ipv6", "0")
        quiet = f"link set dev {tap} addrgenmode none"
        configure(
            host, [quiet, f"link set dev {tap} address {tap_mac(group.id, end, 0)} mtu {mtu} up"]
        )
        for version in versions:
            hop, rule = NEXT_HOPS[version], f"preference {PREFERENCE} table {table}"
            far_mac = tap_mac(group.id, end.other, 0)
            commands = [f"neighbour add {hop} lladdr {far_mac} dev {tap}"]
            commands += [
                f"route replace {p} via {hop} dev {tap} onlink table {table}{self._source(end, p)}"
                for p in far
                if p.version == version
            ]
            configure(host, [*commands, f"rule add {rule}"], f"-{version}")
            undo(_unless_gone, configure, host, [f"rule delete {rule}"], f"-{version}")
        for version in {prefix.version for prefix in self._subnets[end]}:
            forwarding = _forwarding(host, version)  # which the next two changes both reset
            if _set(host, FORWARDING[version], "1") == "0":
                for setting in forwarding:
                    undo_last(_unless_gone, _set, host, setting, "1")
                undo_last(_unless_gone, _set, host, FORWARDING[version], "0")
        return (f"{tap}@{namespace(host)}",)

    def _source(self, end: End, far: Prefix) -> str:
        """The device has no address, so of several IPv4 is told the nearest. IPv6 finds that."""
        own = [
            p.network_address for p in self._own[end] if p.version == 4 and p in self._covered[end]
        ]
        if far.version == 6 or not own or sum(p.version == 4 for p in self._own[end]) == 1:
            return ""
        return f" src {min(own, key=lambda a: (int(a) ^ int(far.network_address)).bit_length())}"


def _unless_gone(step: Callable[..., object], host: Any, *args: object) -> None:
    if host.shell:
        step(host, *args)


def _interfaces(host: Any) -> list[dict[str, Any]]:
    return list(json.loads(linux.run(*inside(host), "ip", "-json", "address")))


def _forwarding(host: Any, version: int) -> list[str]:
    """The settings of the interfaces that forward."""
    with linux.network_namespace(namespace(host)):
        files = SETTINGS.glob(f"ipv{version}/conf/*/forwarding")
        return [str(file) for file in files if file.read_text().strip() == "1"]


def _addresses(host: Any) -> list[Prefix]:
    """All but loopback and link-local ones."""
    found = (address for each in _interfaces(host) for address in each.get("addr_info", ()))
    return [ip_network(each["local"]) for each in found if each["scope"] in ("global", "site")]


def _subnets(given: object) -> dict[End, list[Prefix]]:
    if given is None:
        return {end: [] for end in End}
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != len(End):
        raise InputError(
            "subnets: give those behind the source, then those behind the sink, as in "
            'subnets=(["192.168.1.0/24"], ["192.168.2.0/24"]).'
        )
    sides = [side if isinstance(side, list | tuple | set) else [side] for side in given]
    try:
        return {
            e: [ip_network(str(s), strict=False) for s in side]
            for e, side in zip(End, sides, strict=True)
        }
    except ValueError as error:
        raise InputError(f"subnets: {error}.") from None


def _overlap(a: Prefix, b: Prefix) -> bool:
    return a.version == b.version and a.overlaps(b)


def _shown(prefix: Prefix) -> str:
    return str(prefix.network_address if prefix.num_addresses == 1 else prefix)


def _set(host: Any, setting: str, value: str) -> str:
    """Change one of a host's network settings, and return what it was."""
    with linux.network_namespace(namespace(host)):
        file = SETTINGS / setting
        if not file.exists():  # as of an interface that has gone since
            return value
        before = file.read_text().strip()
        file.write_text(value)
    return before

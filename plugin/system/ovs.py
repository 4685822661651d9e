"""The switches' flow tables, as the switches themselves tell them."""

import re
import time
from collections.abc import Iterable

from nps2.hostagents import linux

_AGE = re.compile(r"duration=([\d.]+)s, ")
_COUNTERS = re.compile(r"n_(packets|bytes)=\d+, ")


def ofctl(*arguments: object, input: str = "") -> str:
    return linux.run("ovs-ofctl", "-O", "OpenFlow13", *arguments, input=input)


class FlowTables:
    """A snapshot."""

    def __init__(self, switches: Iterable[str]) -> None:
        self._switches = list(switches)
        self._ages = {
            (switch, _COUNTERS.sub("", _AGE.sub("", line)).strip()): float(age[1])
            for switch in self._switches
            for line in ofctl("dump-flows", switch).splitlines()
            if (age := _AGE.search(line))
        }
        self._taken_at = time.monotonic()

    def __len__(self) -> int:
        return len(self._ages)

    def changes(self) -> int:
        """How many rules have been added, altered or removed since. One put back counts too."""
        elapsed = time.monotonic() - self._taken_at
        now = FlowTables(self._switches)._ages
        touched = {rule for rule in now if now[rule] < elapsed} | now.keys() ^ self._ages.keys()
        return len({(switch, rule.partition(" actions=")[0]) for switch, rule in touched})

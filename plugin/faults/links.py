"""A lab's links: cutting, spoiling and healing them, and reading their state."""

import fcntl
import socket
import struct
import threading
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import Any

from nps2.plugin.faults import impairments
from nps2.plugin.faults.impairments import SILENT, SOUND, Impairment

SIOCGIFFLAGS, IFF_UP = 0x8913, 0x1

Ends = tuple[Any, Any]  # a link's two Mininet interfaces


class LinkState(StrEnum):
    UP = "up"
    DOWN = "down"
    SILENT = "silent"
    IMPAIRED = "impaired"


class Links:
    """Indexing gives the links between switches, in the topology's order."""

    def __init__(self, links: Sequence[Ends], delays: Sequence[float], rate: float | None) -> None:
        self._links = links
        self._sound = {
            end.name: Impairment(delay=delay, rate=rate)
            for delay, ends in zip(delays, links, strict=True)
            for end in ends
        }
        self._impairments = impairments.Impairments()
        self._lock = threading.Lock()  # the prompt and the page may both act
        self._set(self._sound)

    def __getitem__(self, index: int) -> Ends:
        return self._links[index]

    def __len__(self) -> int:
        return len(self._links)

    def cut(self, links: Iterable[Ends], silent: bool = False) -> None:
        ends = [end for link in links for end in link]
        if silent:
            self.impair(ends, SILENT)
        else:
            impairments.set_carrier(ends, up=False)

    def impair(self, ends: Iterable[Any], impairment: Impairment) -> None:
        """Spoil what leaves these interfaces, on top of the link's own delay and rate."""
        changes = impairment.model_dump(exclude_defaults=True, exclude={"delay"})
        sound = {end.name: self._sound.get(end.name, SOUND) for end in ends}
        self._set({n: s.but(delay=s.delay + impairment.delay, **changes) for n, s in sound.items()})

    def heal(self, links: Iterable[Ends]) -> None:
        ends = [end for link in links for end in link]
        impairments.set_carrier(ends, up=True)
        self._set({end.name: self._sound.get(end.name, SOUND) for end in ends})

    def states(self) -> list[LinkState]:
        """Carriers are read from the kernel, so Mininet's own `link` command shows too."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as kernel:
            return [self._state([end.name for end in link], kernel) for link in self._links]

    def bytes_carried(self) -> int:
        """By all links so far, in both directions."""
        lines = Path("/proc/thread-self/net/dev").read_text().splitlines()
        counters = (line.replace(":", " ").split() for line in lines)
        return sum(int(fields[1]) for fields in counters if fields[0] in self._sound)

    def close(self) -> None:
        self._impairments.close()

    def _set(self, impairments: dict[str, Impairment]) -> None:
        with self._lock:
            self._impairments.set(impairments)

    def _state(self, names: list[str], kernel: socket.socket) -> LinkState:
        for name in names:
            reply = fcntl.ioctl(kernel, SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
            if not struct.unpack_from("16xH", reply)[0] & IFF_UP:
                return LinkState.DOWN
        current = [self._impairments.current[name] for name in names]
        if all(impairment.loss == 1 for impairment in current):
            return LinkState.SILENT
        sound = [self._sound[name] for name in names]
        same = [i.model_dump() for i in current] == [i.model_dump() for i in sound]
        return LinkState.UP if same else LinkState.IMPAIRED

"""What the sending side has to say when it can't use the paths to the full."""

from collections.abc import Iterator
from math import inf

from nps2.errors import plural
from nps2.status import Counters, PathState
from nps2.transport.sizing import SMALLEST, Sizing
from nps2.transport.throttle import Throttle
from nps2.wire import ETHER_SIZE

SHEDDING_FOR = 3.0  # seconds for which the status tells of a frame that was shed


class Shortfalls:
    def __init__(self, counters: Counters, throttle: Throttle, sizing: Sizing) -> None:
        self._counters, self._throttle, self._sizing = counters, throttle, sizing
        self._shed = self._shed_before = (
            counters.frames_shed
        )  # in all, and before the present spell
        self._shed_at = -inf

    def review(self, now: float) -> None:
        if self._counters.frames_shed > self._shed:
            if now - self._shed_at > SHEDDING_FOR:
                self._shed_before = self._shed
            self._shed, self._shed_at = self._counters.frames_shed, now

    def unused(self) -> dict[int, PathState]:
        """The paths that work, and yet count as bad."""
        narrow = (path for path, each in self._sizing.paths.items() if each.size < SMALLEST)
        slow = dict.fromkeys(self._throttle.written_off, PathState.SLOW)
        return slow | dict.fromkeys(narrow, PathState.NARROW)

    def troubles(self, now: float) -> Iterator[str]:
        self.review(now)
        if now - self._shed_at < SHEDDING_FOR:
            frames = plural(self._shed - self._shed_before, "frame")
            yield f"Overloaded: the source outruns the paths, and has had {frames} shed."
        for path, state in self.unused().items():
            why = f"at {self._mbit(path)} it is far slower than the others"
            if state is PathState.NARROW:
                why = f"its MTU is only {self._sizing.paths[path].size - ETHER_SIZE}"
            yield f"Path {path} is written off: {why}."

    def warnings(self) -> Iterator[str]:
        if path := self._throttle.pacer:
            yield f"Path {path} is slower than the others, and sets the pace: {self._mbit(path)}."
        for path, each in self._sizing.paths.items():
            if SMALLEST <= each.size < self._sizing.full:
                mtu, full = each.size - ETHER_SIZE, self._sizing.full - ETHER_SIZE
                yield f"Path {path} has an MTU of {mtu}, not {full}. All frames are cut to fit."

    def _mbit(self, path: int) -> str:
        return f"{self._throttle.gauges[path].best * 8 / 1e6:.3g} Mbit/s"

"""Gives a path that is written off no more frames than it can carry.

A long queue there would hold up its keep-alives and other people's traffic, and keep it from being
of use once it is needed. A short one is kept, since it shows that the path is still slow.
"""

from collections import defaultdict
from collections.abc import Iterator
from math import inf

from nps2.transport.gauge import RATIONED
from nps2.transport.press import Batch
from nps2.transport.throttle import Throttle

FILLING, DRAINING = 1.3, 0.7  # shares of its rate, while the queue is shorter or longer

Sending = tuple[int, bytes | Batch]  # with its path


class Ration:
    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._busy_until: dict[int, float] = defaultdict(lambda: -inf)

    def kept(self, frames: list[Sending], now: float) -> Iterator[Sending]:
        for path, frame in frames:
            if path not in self._throttle.written_off:
                yield path, frame
            elif isinstance(frame, bytes):
                yield from [(path, frame)] * self._take(path, 1, len(frame), now)
            elif count := self._take(path, len(frame.rows), frame.frames.shape[1], now):
                yield path, frame._replace(rows=frame.rows[:count])

    def _take(self, path: int, count: int, size: int, now: float) -> int:
        """How many of so many frames it has room for."""
        gauge = self._throttle.gauges[path]
        each = size / max(1.0, gauge.rate * (FILLING if gauge.queue < RATIONED else DRAINING))
        if (start := self._busy_until[path]) < now:  # so it has had all frames for a while
            ahead = self._throttle.history.bytes_by(now) - gauge.position
            start = now + max(0.0, ahead * each / size - self._throttle.round_trip)
        count = max(0, min(count, int((now + RATIONED - start) // each) + 1))
        self._busy_until[path] = start + count * each
        return count

"""Tells the far end's throttle how far each path towards this end has got."""

from collections.abc import Iterator
from math import inf

from nps2.settings import End, Group
from nps2.transport.framing import HEADER_SIZE, READING, REPORT, WRAP, templates
from nps2.transport.health import Health
from nps2.transport.sizing import SMALLEST
from nps2.wire import Kind

FRAMES, EVERY = 8, 0.005  # a report is due after so many full frames on a path, but no sooner
SOONEST = 0.001  # or after a third of a window, and before this after two thirds
AS_FAST = 0.005  # seconds of lag that don't matter to a report
READINGS = (SMALLEST - HEADER_SIZE - REPORT.size) // READING.size  # in one frame


class Reporter:
    def __init__(self, group: Group, end: End, epoch: int, health: Health, generation: int) -> None:
        self.due = inf  # when the next report is, beside those that go with keep-alives
        self._templates = templates(Kind.REPORT, group, end, generation)
        self._epoch, self._health = epoch, health
        self._paths = list(health.paths.values())
        self._copies = group.failures + 1
        self._rounds, self._bytes = max(1, group.window // 3), FRAMES * group.mtu
        self._told = [(0, 0)] * len(self._paths)  # each one's front and bytes
        self._sent_at, self._turn = -inf, 0

    def review(self) -> None:
        """Frames have come. Bring the next report forward if they call for it."""
        wait = inf
        for path, (front, carried) in zip(self._paths, self._told, strict=True):
            if (rounds := path.front - front & WRAP) >= self._rounds:
                wait = min(wait, 0 if rounds >= 2 * self._rounds else SOONEST)
            elif path.carried - carried >= self._bytes or (path.front_stamp and rounds >= FRAMES):
                wait = min(wait, EVERY)
        self.due = min(self.due, self._sent_at + wait) if wait < inf else self.due

    def frames(self, peer: int, now: float) -> Iterator[tuple[int, bytes]]:
        """A report on t+1 paths, so that one arrives."""
        paths, stamp = self._paths, int(now * 1e6)
        self.due, self._sent_at = inf, now
        self._told = [(path.front, path.carried) for path in paths]
        readings = [
            READING.pack(
                path.front,
                path.front_stamp,
                int(min(WRAP, (now - path.front_at) * 1e6)),
                path.carried & WRAP,
                *path.sized,
                path.disorder & 0xFF,
            )
            for path in paths
        ]
        ways = self._ways()
        for first in range(0, len(paths), READINGS):
            body = REPORT.pack(stamp, peer, first + 1) + b"".join(
                readings[first : first + READINGS]
            )
            for path in ways:
                yield path, self._templates[path].stamp(self._epoch, 0, 0, 0, body)

    def _ways(self) -> list[int]:
        """Of the paths that the far end hears, the quickest. Equal ones take turns."""
        heard, copies = self._health.heard_there, self._copies
        ways = [path for path in self._paths if heard >> path.number - 1 & 1]
        if len(ways) < copies:
            return list(self._templates)
        slowest = sorted([path.lag for path in ways])[copies - 1] + AS_FAST
        numbers = [path.number for path in ways if path.lag <= slowest]
        self._turn = start = (self._turn + copies) % len(numbers)
        return (numbers[start:] + numbers[:start])[:copies]

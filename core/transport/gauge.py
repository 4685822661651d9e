"""What the distributor works out about one path from the collector's readings: its queue and rate.

A frame's delay, less the least that the path has shown, is taken for time in a queue. The two
clocks needn't agree, since their difference is in both. But a path may also get longer. So a delay
is put down to distance when nothing of ours was ahead of the frame, or when pausing doesn't help.

A rate is only ever one that the path has shown. Bytes that had all arrived so long after the first
was sent prove a rate at least that high. While a queue grows, its rate of arrival is the path's.
But a busy machine's pauses look like such a queue too, so a path has some time to disprove that.
"""

from collections import deque
from math import inf
from typing import NamedTuple

from nps2.transport.history import History

NOISE = 0.003  # seconds of delay, beside a frame's own time, that don't count as a queue
MOST_JITTER, JITTER_HALVES = 0.05, 1.0  # seconds more on a busy machine, and until that halves
CONFIRMED = 0.025  # a queue that stands for this long is no hiccup
TOKENS, TOKEN_FRAMES = 0.005, 4  # what a shaper may let through above its rate
SPANS = (0.03, 0.25, 1.0)  # seconds over which rates are taken, beside that since the latest burst
MEASURED_OVER = 0.25  # seconds of a standing queue, for the path's own rate
MEMORY = 1.0  # a rate is forgotten after once or twice this and a round trip
DISPROOF = 0.25  # seconds for a path to show that it hasn't become far slower
FALLEN = 2  # times: a rate that falls by so much is in doubt, and one that rises so was no limit
RATIONED = 0.3  # seconds of queue, beyond which a path that is written off is sent less
RUN = 1.0  # how much of a standing queue's past is looked at


class Point(NamedTuple):
    arrived: float  # by the collector's clock
    carried: int
    queue: float


class Gauge:
    def __init__(self, front: int, best: float) -> None:
        self.front = front  # the round after the latest that has arrived
        self.position = 0.0  # the bytes sent before that
        self.sent = -inf  # when the latest frame to arrive was sent
        self.age = inf  # of that arrival, at the latest report
        self.base = inf  # the least delay
        self.queue = 0.0  # seconds
        self.slack = 0.0  # more seconds that count as noise
        self.queued = False  # whether that is more than noise
        self.standing = False  # and has been for a while
        self.full = False  # and it is growing, or overflows
        self.full_at = -inf
        self.rate = 0.0  # bytes a second, shown lately
        self.best = best  # and at any time since it was last full
        self._newer_rate = self._forget_at = self._measured = 0.0
        self._fell_at = inf  # when the rate was first measured far below the best
        self._run: deque[Point] = deque()  # readings since the queue appeared
        self._idle_delay = -inf  # of the reading before, if nothing was ahead of that
        self._read_at = 0.0  # the position at that reading
        self._last, self._jitter = Point(0.0, 0, 0.0), 0.0  # a reading, and seconds
        self._doubts = 0  # pauses in a row that left its delay as it was

    def read(
        self, sent: float, point: Point, pause: tuple[float, float], history: History, frame: int
    ) -> None:
        """Take a new arrival, whose `queue` is its whole delay. `pause` is a time and a length."""
        delay, before, gap = point.queue, self.queue, sent - self.sent
        idle = self.position - history.bytes_by(sent - max(0, delay - self.base)) <= frame / 2
        self.base = min(delay, max(self.base, self._idle_delay) if idle else self.base)
        self._idle_delay = delay if idle else -inf
        self.queue = delay - self.base
        change = abs(before - self.queue)
        self._note_jitter(point, before - self.queue)
        if self.standing and self.sent < pause[0] <= sent:
            self._doubts = (self._doubts + 1) * (change < pause[1] / 2)
        rested = self.position == self._read_at and CONFIRMED < gap < RUN
        if self._doubts == 2 or (rested and self.queued and change < gap / 10):
            self.rebase()
        self.sent, self._read_at = sent, self.position
        self.queued = not idle and self.queue > self.noise(frame)
        if not self.queued:
            self.clear()
            return
        run = self._run
        run.append(Point(point.arrived, point.carried, self.queue))
        while len(run) > 3 and run[1].arrived < point.arrived - RUN:
            run.popleft()
        self.standing = len(run) >= 3 and point.arrived - run[0].arrived >= CONFIRMED

    def estimate(
        self, burst_at: float, is_lossy: bool, history: History, frame: int, now: float
    ) -> None:
        """Bring the rates up to date with the latest reading."""
        if self.standing:
            self.full = self.growth() > self.noise(frame) or (self.full and is_lossy)
            if self.full:
                self.full_at = now
            if self.was_full(now):
                last = self._run[-1]
                first = next(
                    p
                    for p in self._run
                    if p.arrived >= last.arrived - MEASURED_OVER or p is self._run[-3]
                )
                measured = (last.carried - first.carried & 0xFFFF_FFFF) / (
                    last.arrived - first.arrived + 1e-6
                )
                self.rate = self._measured = self._newer_rate = measured or self.rate
                self._fell_at = min(self._fell_at, now)
                if self.rate * FALLEN > self.best or now - self._fell_at > DISPROOF:
                    self.best, self._fell_at = self.rate, inf
                return
        shown = 0.0
        for start in (burst_at, *(self.sent - span for span in SPANS)):
            if start <= self.sent:
                passed = self.position - history.bytes_by(start) - TOKEN_FRAMES * frame
                shown = max(shown, passed / (self.sent - start + self.queue + TOKENS))
        if shown > FALLEN * self._measured:
            self.full_at, self._fell_at = -inf, inf
        if now > self._forget_at:
            self.rate, self._newer_rate = self._newer_rate, 0.0
            self._forget_at = now + MEMORY + 2 * (now - self.sent)
        if shown > self._newer_rate:
            self._newer_rate, self.rate, self.best = (
                shown,
                max(self.rate, shown),
                max(self.best, shown),
            )

    def _note_jitter(self, point: Point, fall: float) -> None:
        """A queue can't empty faster than its path's rate. A delay that does so was a pause."""
        last, self._last = self._last, point
        elapsed, carried = point.arrived - last.arrived, point.carried - last.carried & 0xFFFF_FFFF
        self._jitter *= 0.5 ** (max(0.0, elapsed) / JITTER_HALVES)
        if carried > FALLEN * self.rate * elapsed and self.rate:
            self._jitter = max(self._jitter, min(fall, MOST_JITTER))

    def was_full(self, now: float) -> bool:
        """Whether that is so recent that a delay which stands is surely a queue."""
        return now - self.full_at < 2 * RUN

    def excuse(self) -> None:
        """With nothing waiting to be sent, it has no way to show more."""
        self._fell_at = inf

    def noise(self, frame: int) -> float:
        return NOISE + self.slack + self._jitter + 1.5 * frame / max(self.rate, 100 * frame)

    def growth(self) -> float:
        """Of a standing queue, in seconds. One late frame doesn't count."""
        return min(self._run[-1].queue, self._run[-2].queue) - self._run[0].queue

    def is_level(self, frame: int) -> bool:
        """Whether its delay has stayed the same for long."""
        stood = self.standing and self._run[-1].arrived - self._run[0].arrived >= RUN
        if stood and self.queue > RATIONED:  # a queue so long is being drained, and would change
            queues = [point.queue for point in self._run]
            return max(queues) - min(queues) < self.noise(frame)
        return stood and not self.full and self.growth() > -self.noise(frame)

    def rebase(self) -> None:
        """Put the delay down to distance."""
        self.base += self.queue
        self.queue, self.full_at = 0.0, -inf
        self.clear()

    def clear(self) -> None:
        self.queued = self.standing = self.full = False
        self._doubts = 0
        self._run.clear()

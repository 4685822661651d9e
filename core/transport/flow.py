"""One flow's waiting frames, and when the flow must pay for them.

This is CoDel (RFC 8289) with one change. A queue counts against its flow only while it isn't
draining: one that is left by a start, a cut or a stall is no sign that the load doesn't fit.
"""

from collections import deque
from math import inf, sqrt
from typing import NamedTuple

from nps2.status import Counters
from nps2.transport import packets

TARGET = 0.02  # seconds of queue that are no cause for action. On long paths, half a round trip.
INTERVAL = 0.1  # over which the shortest wait is taken. On long paths, a round trip.
DRAINING = 0.01  # of an interval: a shortest wait that falls by so much is on its way out
PATIENCE = 0.5  # and four round trips, for a flow that may not heed a signal
CEILING = 0.05  # above the target: all that such a flow may then queue
MARK_WITHIN = 4  # frames: even under ECN, a segment that is sent again takes no mark


class Outlook(NamedTuple):
    now: float
    round_trip: float
    learning: bool  # whether the throttle has yet to find out what the paths can carry


class Flow:
    __slots__ = (
        "_counters",
        "_flooding",
        "_is_tcp",
        "_judge_at",
        "_last_low",
        "_low",
        "_pressure",
        "_signal_at",
        "_signals",
        "finish",
        "frames",
        "size",
    )

    def __init__(self, is_tcp: bool, counters: Counters) -> None:
        self.frames: deque[tuple[float, bytes]] = deque()  # with their times of arrival
        self.size = 0  # bytes
        self.finish = 0  # its place in the order of service
        self._is_tcp, self._counters = is_tcp, counters
        self._relax()

    def _relax(self) -> None:
        self._pressure = 0.0  # seconds for which its queue has stood, less for those of draining
        self._low = self._last_low = inf  # the shortest wait in this interval, and in the last
        self._judge_at = self._signal_at = 0.0
        self._signals = 0
        self._flooding = False

    def take(self, outlook: Outlook) -> bytes:
        """The next frame that isn't shed. The last one never is."""
        now, round_trip, learning = outlook
        waited, target = now - self.frames[0][0], max(TARGET, round_trip / 2)
        if waited < target:
            if self._judge_at:
                self._relax()
            return self._pop()
        interval = max(INTERVAL, round_trip)
        if learning and not self._flooding:
            self._low = -inf  # which makes this interval one of draining
        self._judge(waited, now, interval, PATIENCE + 4 * round_trip)
        while (
            self._flooding
            and len(self.frames) > 1
            and now - self.frames[0][0] > 2 * target + CEILING
        ):
            self.shed()
        if self._pressure < 1.5 * interval or now < self._signal_at:
            return self._pop()
        self._signals += 1
        self._signal_at = now + max(INTERVAL, 3 * round_trip) / sqrt(self._signals)
        for place in range(min(MARK_WITHIN, len(self.frames))):
            if frame := packets.marked(self.frames[place][1]):
                self._counters.frames_marked += 1
                self.frames[place] = self.frames[place][0], frame
                return self._pop()
        if self._is_tcp and len(self.frames) > 1:
            self.shed()
        return self._pop()

    def shed(self) -> None:
        """Drop the oldest frame."""
        self._counters.frames_shed += 1
        self._pop()

    def _pop(self) -> bytes:
        frame = self.frames.popleft()[1]
        self.size -= len(frame)
        return frame

    def _judge(self, waited: float, now: float, interval: float, patience: float) -> None:
        self._low = min(self._low, waited)
        if now >= self._judge_at:
            draining = self._low <= self._last_low - DRAINING * interval
            self._pressure = max(0, self._pressure + (-2 if draining else 1) * interval)
            self._pressure = min(self._pressure, patience)
            # TCP heeds signals, but only after a round trip that its own queue may make long.
            self._flooding |= self._pressure == patience and not self._is_tcp
            self._last_low, self._low, self._judge_at = self._low, inf, now + interval

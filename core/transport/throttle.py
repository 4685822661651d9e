"""When the distributor may open another round, so that the network never has to drop one.

Two things hold it back. The paths' rate, where it is set, paces the rounds. And a window stops it
from running further ahead of the collector than queues in switches and hosts can hold.
"""

from collections import deque
from math import inf

from nps2.settings import Group
from nps2.transport.framing import unwrap

BURST = 0.02  # seconds of unused rate that may be made up for
SHARE = 0.998  # of the rate: the rest lets a queue drain, and carries hellos and LLDP


class Throttle:
    def __init__(self, group: Group) -> None:
        self._window = group.window
        self._seconds_a_byte = 8 / (group.rate * 1e6 * SHARE) if group.rate else 0.0
        self._paced_until = -inf
        self._limit = -inf  # the first round that must wait: all, until the collector answers
        self._fronts: deque[tuple[float, int]] = deque()  # its reports in the last round trip
        self._round_trip = inf

    def opens_at(self, round: int) -> float:
        return self._paced_until if round < self._limit else inf

    def spend(self, size: int, now: float) -> None:
        """Account for a frame of `size` bytes on every path."""
        if self._seconds_a_byte:
            self._paced_until = max(self._paced_until, now - BURST) + size * self._seconds_a_byte

    def report(self, front: int, sent: int, round_trip: float, now: float) -> None:
        """The collector has reached round `front`, and the distributor round `sent`."""
        front = min(unwrap(front, sent), sent)
        # Under load a round trip includes our own queue, and only the shortest tells the distance.
        loaded = sent - front > self._window // 4
        self._round_trip = min(self._round_trip, round_trip) if loaded else round_trip
        self._fronts.append((now, front))
        while len(self._fronts) > 1 and self._fronts[0][0] < now - self._round_trip:
            self._fronts.popleft()
        travelling = max(0, front - self._fronts[0][1])  # on the wire, and in no queue
        self._limit = front + travelling + self._window

    def forget_distance(self) -> None:
        """The fastest working path may be another now."""
        self._round_trip = inf

    def close(self) -> None:
        """Hold everything until the next report."""
        self._limit = -inf

"""When the distributor sent each of its recent rounds, and each path's bytes by then."""

from bisect import bisect_left, bisect_right

KEPT = 4.0  # seconds


class History:
    def __init__(self, round: int) -> None:
        # An entry is for rounds that left together: when, and the totals once they had.
        self._times, self._rounds, self._bytes = [-KEPT], [round], [0]
        self.opened_at = 0.0  # of the round that is not yet closed. Its data has left.

    @property
    def round(self) -> int:
        """The next to be sent."""
        return self._rounds[-1]

    def add(self, rounds: int, size: int, now: float) -> None:
        self._times.append(now)
        self._rounds.append(self._rounds[-1] + rounds)
        self._bytes.append(self._bytes[-1] + rounds * size)

    def trim(self, now: float) -> None:
        old = max(0, bisect_left(self._times, now - KEPT) - 1)
        del self._times[:old], self._rounds[:old], self._bytes[:old]

    def before(self, front: int) -> tuple[float | None, float]:
        """When the round before `front` left, if that is known, and the bytes up to there."""
        rounds, sizes = self._rounds, self._bytes
        at = bisect_left(rounds, front)
        if not 0 < at < len(rounds):
            return (self.opened_at, sizes[-1]) if at else (None, sizes[0])
        beyond = (rounds[at] - front) / (rounds[at] - rounds[at - 1])
        return self._times[at], sizes[at] - beyond * (sizes[at] - sizes[at - 1])

    def bytes_by(self, time: float) -> int:
        """Of the rounds that left before then."""
        return self._bytes[max(0, bisect_left(self._times, time) - 1)]

    def round_at(self, position: float, size: int) -> float:
        """The round that starts so many bytes in, if those not yet sent have `size` each."""
        rounds, sizes = self._rounds, self._bytes
        at = bisect_right(sizes, position)
        if not 0 < at < len(sizes):
            return rounds[-1] + (position - sizes[-1]) / size if at else rounds[0]
        beyond = (sizes[at] - position) / (sizes[at] - sizes[at - 1])
        return rounds[at] - beyond * (rounds[at] - rounds[at - 1])

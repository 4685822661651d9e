"""One connection's symbols on their way in: put in order, and joined into frames again."""

from collections import deque
from math import inf

from nps2.status import Counters
from nps2.transport.framing import MAX_FRAME, RECORD, WRAP, unwrap

HORIZON = 1 << 20  # symbols: no distributor can be further ahead


class Stream:
    def __init__(self, sequence: int, number: int | None, counters: Counters) -> None:
        """Start at symbol `sequence`, and at record `number` if that is known."""
        self.frames: deque[bytes] = deque()  # ready to be taken
        self.has_gap = False  # whether `wait` has anything to do
        self.held: dict[int, tuple[bytes, int]] = {}  # chunks behind a gap, with their `carried`
        self._counters = counters
        self._next = self._end = sequence  # symbols from `_next` up to `_end` are awaited
        self._gaps: deque[tuple[float, int]] = deque()  # since when each `_end` has been known
        self._number = number
        self._chunks: list[bytes] = []  # in order, starting with a record
        self._lacking = RECORD.size  # bytes to come before a record can be complete
        self._aligned = False  # whether the next chunk continues `_chunks`

    def accept(self, sequence: int, chunk: bytes, carried: int) -> bool:
        """Take a symbol's chunk, and say whether it was still wanted."""
        if ahead := sequence - self._next & WRAP:
            sequence = self._next + ahead
            if ahead >= HORIZON or sequence in self.held:
                return False
            self.held[sequence] = chunk, carried
            self.has_gap = True
            if sequence >= self._end:
                self._end = sequence + 1
            return True
        self._append(chunk, carried)
        if self.held:
            self._release()
        return True

    def expect(self, sequence: int) -> None:
        """Learn that all symbols before `sequence` were sent, so that a lost last one counts."""
        self._end = max(self._end, unwrap(sequence, self._next))
        self.has_gap = True

    def wait(self, now: float, patience: float) -> float:
        """Give up on symbols awaited for `patience`. Return since when the next one has been."""
        gaps = self._gaps
        if self._end > self._next and (not gaps or self._end > gaps[-1][1]):
            gaps.append((now, self._end))
        # Each symbol's wait starts when its absence shows, so waits overlap and never add up.
        while gaps and (gaps[0][1] <= self._next or gaps[0][0] + patience <= now):
            self._skip_to(gaps.popleft()[1])
        self.has_gap = bool(gaps)
        return gaps[0][0] if gaps else inf

    def _skip_to(self, end: int) -> None:
        while self._next < end:
            lost = 1 if self.held else end - self._next
            self._next += lost
            self._counters.symbols_lost += lost
            self._aligned = False
            self._release()

    def _release(self) -> None:
        take = self.held.pop
        while held := take(self._next, None):
            chunk, carried = held
            if carried and self._aligned and len(chunk) < self._lacking:  # as most of a large frame
                self._next += 1
                self._lacking -= len(chunk)
                self._chunks.append(chunk)
            else:
                self._append(chunk, carried)

    def _append(self, chunk: bytes, carried: int) -> None:
        self._next += 1
        if not (carried and self._aligned):
            # Start afresh at the first record in this chunk, if it has one.
            chunk = chunk[carried:]
            self._chunks, self._lacking, self._aligned = [], RECORD.size, bool(chunk)
        self._chunks.append(chunk)
        self._lacking -= len(chunk)
        if self._lacking <= 0:
            self._split()

    def _split(self) -> None:
        """Move the complete records out of `_chunks`."""
        data, start, counters = b"".join(self._chunks), 0, self._counters
        while (end := (body := start + RECORD.size)) <= len(data):
            length, number = RECORD.unpack_from(data, start)
            if length > MAX_FRAME:
                self._aligned = False
            if (end := body + length) > len(data):
                break
            if number != self._number and self._number is not None:
                counters.frames_lost += (number - self._number) & WRAP
            self._number = (number + 1) & WRAP
            self.frames.append(data[body:end])
            counters.frames_delivered += 1
            counters.bytes_delivered += length
            start = end
        self._chunks = [data[start:]]
        self._lacking = end - len(data)

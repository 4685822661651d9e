"""One connection's frames on their way out: numbered as records, and cut into symbols."""

from bisect import bisect_left

from nps2.status import Counters
from nps2.transport.backlog import Backlog, check_size
from nps2.transport.framing import FIRST, MIN_SYMBOL, RECORD, SYMBOL, WRAP
from nps2.transport.throttle import Throttle

MUCH = 4096  # bytes

_pack, _pack_record = SYMBOL.pack, RECORD.pack


class Cutter:
    def __init__(self, connection: int, throttle: Throttle, counters: Counters) -> None:
        self.throttle, self._counters = throttle, counters
        self.connection = connection
        self.backlog = Backlog(counters)
        self.sequence = FIRST  # of the next symbol
        self._number = FIRST  # of the next record
        self._stream = b""  # records that have left the backlog
        self._at = 0  # how much of that has been cut
        self._starts: list[int] = []  # of the records in it that haven't been begun

    @property
    def busy(self) -> bool:
        return bool(self.backlog.count) or self._at < len(self._stream)

    @property
    def has_much(self) -> bool:
        """Whether it may have enough for several rounds."""
        return bool(self.backlog.count) or len(self._stream) - self._at > MUCH

    def pass_through(self, frame: bytes) -> None:
        """Take a frame that needn't queue, by the shortest way. Nothing else may be waiting."""
        check_size(len(frame))
        self._counters.frames_offered += 1
        self._stream = _pack_record(len(frame), self._number & WRAP) + frame
        self._at, self._starts = 0, [0]
        self._number += 1

    def draw(self, wanted: int, now: float) -> int:
        """Take frames from the backlog until so many bytes are ready to cut. Say how many are."""
        ready, backlog = len(self._stream) - self._at, self.backlog
        if ready < wanted and backlog.count:
            parts, starts = [self._stream[self._at :]], [start - self._at for start in self._starts]
            outlook = self.throttle.outlook(now)
            while ready < wanted and backlog.count:
                frame = backlog.take(outlook)
                parts += _pack_record(len(frame), self._number & WRAP), frame
                starts.append(ready)
                ready += RECORD.size + len(frame)
                self._number += 1
            self._stream, self._at, self._starts = b"".join(parts), 0, starts
        return ready

    def cut(self, size: int, now: float) -> bytes:
        """The next symbol, with up to `size` bytes of the stream."""
        if self.backlog.count:
            self.draw(size, now)
        at, starts = self._at, self._starts
        chunk = self._stream[at : at + size]
        self._at = end = at + len(chunk)
        carried = min(starts[0], end) - at if starts else end - at
        if starts and starts[0] < end:
            del starts[: bisect_left(starts, end)]
        sequence, self.sequence = self.sequence, self.sequence + 1 & WRAP
        return (_pack(self.connection, sequence, end - at, carried) + chunk).ljust(
            MIN_SYMBOL, b"\0"
        )

    def cut_many(self, count: int, size: int) -> tuple[memoryview, int, list[int]]:
        """So many full chunks in one piece, the first one's sequence, and each one's `carried`."""
        at, self._at = self._at, self._at + count * size
        begun, carried = bisect_left(self._starts, self._at), [size] * count
        for start in reversed(self._starts[:begun]):
            index, offset = divmod(start - at, size)
            carried[index] = offset
        del self._starts[:begun]
        sequence, self.sequence = self.sequence, self.sequence + count & WRAP
        return memoryview(self._stream)[at : self._at], sequence, carried

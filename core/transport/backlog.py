"""One connection's frames on their way out, cut into symbols.

A TAP device can't block its writers, so a source that outruns the paths is told the way a router
would tell it: by shedding frames here, before they are numbered or coded.
"""

from collections import deque
from collections.abc import Iterable

from nps2.errors import InputError
from nps2.status import Counters
from nps2.transport.framing import FIRST, MAX_FRAME, MIN_SYMBOL, RECORD, SYMBOL, WRAP

TARGET = 0.02  # seconds of queue that are no cause for action
STANDING = 0.5  # a longer queue that lasts this long is overload, not a burst or a stalled switch
SHED_EVERY = 0.1  # then shed a frame this often, which is enough to slow TCP,
SHED_ALL = 0.1  # and all frames while the queue is this long
EXPIRY = 2.0  # a frame that has waited this long is of no use to anyone

_pack = SYMBOL.pack


class Backlog:
    def __init__(self, connection: int, chunk_size: int, limit: int, counters: Counters) -> None:
        self.sequence = FIRST  # of the next symbol
        self.records: deque[tuple[float, bytes]] = deque()  # with their times of arrival
        self._connection = connection
        self._chunk_size = chunk_size
        self._free = limit  # bytes
        self._counters = counters
        self._number = FIRST  # of the next record
        self._offset = 0  # into the first record
        self._calm_at = self._shed_at = 0.0

    def offer(self, frames: Iterable[bytes], now: float) -> None:
        records, counters = self.records, self._counters
        waited = now - records[0][0] if records else 0.0
        if waited < TARGET:
            self._calm_at = now
        overloaded = now - self._calm_at > STANDING
        for frame in frames:
            if len(frame) > MAX_FRAME:
                raise InputError(f"A frame can have {MAX_FRAME} bytes, not {len(frame)}.")
            counters.frames_offered += 1
            if self._free < 0 or (overloaded and (waited > SHED_ALL or now >= self._shed_at)):
                counters.frames_shed += 1
                self._shed_at = now + SHED_EVERY
                continue
            record = RECORD.pack(len(frame), self._number & WRAP) + frame
            records.append((now, record))
            self._number += 1
            self._free -= len(record)

    def cut(self) -> bytes:
        """Take the next symbol, full if there is enough to fill it. There must be a record."""
        records, start, size = self.records, self._offset, self._chunk_size
        sequence, self.sequence = self.sequence, self.sequence + 1 & WRAP
        record, end = records[0][1], start + size
        if end < len(record):  # all but the last symbol of an offloaded frame
            self._offset = end
            return _pack(self._connection, sequence, size, start and size) + record[start:end]
        chunk = record[start:]
        carried = start and len(chunk)
        self._drop_first()
        while records and (room := size - len(chunk)):
            record = records[0][1]
            chunk += record[:room]
            if room < len(record):
                self._offset = room
            else:
                self._drop_first()
        symbol = _pack(self._connection, sequence, len(chunk), carried) + chunk
        return symbol.ljust(MIN_SYMBOL, b"\0")

    def expire(self, now: float) -> None:
        """Drop what has waited too long. The far end counts it as lost, by the record numbers."""
        while self.records and now - self.records[0][0] > EXPIRY:
            self._drop_first()

    def _drop_first(self) -> None:
        self._free += len(self.records.popleft()[1])
        self._offset = 0

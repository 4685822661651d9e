"""The distributor: spreads connections over the working paths, and adds each round's parity.

Data leaves at once, even as a short symbol. Only parity waits: for a full round, or PARITY_WAIT.
A round that has been opened is always finished, so parity is never what overload drops.
"""

from collections import deque
from collections.abc import Iterable
from math import inf

from nps2.code import encoder
from nps2.schedule import Scheme
from nps2.settings import End, Group
from nps2.status import Counters
from nps2.transport.backlog import Backlog
from nps2.transport.framing import FIRST, HEADER_SIZE, WRAP, chunk_size, templates
from nps2.transport.throttle import Throttle
from nps2.wire import Kind

PARITY_WAIT = 0.001  # seconds
BACKLOG_BYTES = 16 << 20  # for all connections together

Outgoing = list[tuple[int, bytes]]  # frames, each with its path


class Distributor:
    def __init__(self, group: Group, end: End, epoch: int, counters: Counters) -> None:
        self._schedule = schedule = group.schedule()
        self._encode = encoder(schedule.paths - schedule.failures, schedule.failures)
        self._working = schedule.paths - schedule.failures
        self._epoch = epoch
        self._counters = counters
        self._data = templates(Kind.DATA, group, end)
        self._parity = templates(Kind.PARITY, group, end)
        self.throttle = Throttle(group)
        self.backlogs = [
            Backlog(connection, chunk_size(group), BACKLOG_BYTES // group.connections, counters)
            for connection in range(group.connections)
        ]
        self._busy: deque[Backlog] = deque()  # those with records, in their order of service
        own_paths = 1 < group.connections == schedule.connections
        self._fill = self._fill_own_paths if own_paths else self._fill_striped
        self.round = FIRST
        self._symbols: dict[int, bytes] = {}  # the open round's, by slot
        self._paths: tuple[int, ...] = ()  # and its paths
        self._close_at = inf

    def offer(self, connection: int, frames: Iterable[bytes], now: float) -> None:
        backlog = self.backlogs[connection]
        idle = not backlog.records
        backlog.offer(frames, now)
        if idle and backlog.records:
            self._busy.append(backlog)

    @property
    def deadline(self) -> float:
        """When `transmit` next has something to do."""
        if self._busy:
            return -inf if self._symbols else self.throttle.opens_at(self.round)
        return self._close_at

    def transmit(self, now: float) -> Outgoing:
        out: Outgoing = []
        while self._busy:
            if not self._symbols:
                if self.throttle.opens_at(self.round) > now:
                    break
                self._close_at = now + PARITY_WAIT
                self._paths = self._schedule.slots(self.round & WRAP)
            self._fill(out)
            if self._busy or len(self._symbols) == self._working:
                self._close(out, now)
        if now >= self._close_at:
            self._close(out, now)
        return out

    def pause(self) -> None:
        """Finish the open round at the next `transmit`, and open no more until told to."""
        self.throttle.close()
        if self._symbols:
            self._close_at = -inf

    def expire(self, now: float) -> None:
        for backlog in list(self._busy):
            backlog.expire(now)
            if not backlog.records:
                self._busy.remove(backlog)

    def _fill_striped(self, out: Outgoing) -> None:
        """Give the free slots to the busy connections in turn."""
        busy, symbols, paths, data = self._busy, self._symbols, self._paths, self._data
        epoch, round = self._epoch, self.round & WRAP
        for slot in range(len(symbols), self._working):
            backlog, path = busy.popleft(), paths[slot]
            symbols[slot] = symbol = backlog.cut()
            out.append((path, data[path].stamp(epoch, round, slot, 0, symbol)))
            if backlog.records:
                busy.append(backlog)
            elif not busy:
                break

    def _fill_own_paths(self, out: Outgoing) -> None:
        """The paper's model: each connection has one path, whenever that is a working path."""
        by_rank, round = self._schedule.scheme == Scheme.NPS2_I, self.round & WRAP
        for slot, path in enumerate(self._paths[: self._working]):
            backlog = self.backlogs[slot if by_rank else path - 1]
            if backlog.records and slot not in self._symbols:
                self._symbols[slot] = symbol = backlog.cut()
                out.append((path, self._data[path].stamp(self._epoch, round, slot, 0, symbol)))
                if not backlog.records:
                    self._busy.remove(backlog)

    def _close(self, out: Outgoing, now: float) -> None:
        if symbols := self._symbols:
            size = max(map(len, symbols.values()))
            data, filled = [bytes(size)] * self._working, 0
            for slot, symbol in symbols.items():
                data[slot] = symbol if len(symbol) == size else symbol.ljust(size, b"\0")
                filled |= 1 << slot
            round, slot = self.round & WRAP, self._working
            for parity in self._encode(data):
                path = self._paths[slot]
                out.append(
                    (path, self._parity[path].stamp(self._epoch, round, slot, filled, parity))
                )
                slot += 1
            self._counters.data_sent += len(symbols)
            self._counters.parity_sent += slot - self._working
            self.throttle.spend(HEADER_SIZE + size, now)
            self._symbols = {}
        self.round += 1
        self._close_at = inf

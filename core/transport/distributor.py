"""The distributor: spreads connections over the working paths, and adds each round's parity.

Data leaves at once, even as a short symbol. Only parity waits: for a full round, or PARITY_WAIT.
A round that has been opened is always finished, so parity is never what overload drops.
"""

from collections import deque
from collections.abc import Sequence
from math import inf

from nps2.schedule import Scheme
from nps2.settings import End, Group
from nps2.status import Counters
from nps2.transport.cutter import Cutter
from nps2.transport.framing import FIRST, HEADER_SIZE, WRAP, chunk_size, templates
from nps2.transport.press import Press
from nps2.transport.ration import Ration, Sending
from nps2.transport.throttle import Throttle
from nps2.wire import ETHER_SIZE, Kind

PARITY_WAIT = 0.001  # seconds
EXPIRY = 2.0  # and four round trips: a frame that has waited so long is of no use to anyone
BACKLOG_BYTES = 32 << 20  # for all connections together
WORTH_PRESSING = 3  # rounds
PRESS_KEPT = 1.0  # seconds without use

Outgoing = list[Sending]


class Distributor:
    def __init__(
        self, group: Group, end: End, epoch: int, counters: Counters, generation: int = 0
    ) -> None:
        self._schedule = schedule = group.schedule()
        self._encoders = [code.encoder for code in schedule.codes]
        self._working = schedule.paths - schedule.failures
        self._epoch = epoch
        self._counters = counters
        self._data = templates(Kind.DATA, group, end, generation)
        self._parity = templates(Kind.PARITY, group, end, generation)
        self.throttle = Throttle(group, group.mtu + ETHER_SIZE)
        self._ration = Ration(self.throttle)
        self.cutters = [
            Cutter(connection, self.throttle, counters) for connection in range(group.connections)
        ]
        self._busy: deque[Cutter] = deque()  # those with frames, in their order of service
        self._own_paths = 1 < group.connections == schedule.connections
        self._press: Press | None = None
        self._pressed_at = -inf
        self.round = FIRST
        # Whether the throttle may soon be waiting for paths that have been given nothing.
        self.has_idle_paths = False
        self._part_filled = 0  # rounds in a row
        self._symbols: dict[int, bytes] = {}  # the open round's, by slot
        self._paths: tuple[int, ...] = ()  # and its paths
        self._close_at = inf

    def offer(self, connection: int, frames: Sequence[bytes], now: float) -> None:
        cutter = self.cutters[connection]
        if len(frames) == 1 and not self._busy and self.throttle.opens_at(self.round) <= now:
            cutter.pass_through(frames[0])
            self._busy.append(cutter)
            return
        idle = not cutter.busy
        cutter.backlog.offer(frames, now)
        if idle and frames:
            self._busy.append(cutter)
        while not idle and sum([each.backlog.memory for each in self._busy]) > BACKLOG_BYTES:
            max((each.backlog for each in self._busy), key=lambda each: each.memory).make_room()
            self._drop_idle()

    @property
    def waiting(self) -> bool:
        return bool(self._busy)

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
                if self._busy[0].has_much and self._press_rounds(out, now):
                    break  # the press holds these frames until they are sent
                self._close_at, self.throttle.history.opened_at = now + PARITY_WAIT, now
                self._paths = self._schedule.slots(self.round & WRAP)
            (self._fill_own_paths if self._own_paths else self._fill_striped)(out, now)
            if self._busy or len(self._symbols) == self._working:
                self._close(out, now)
        if now >= self._close_at:
            self._close(out, now)
        return list(self._ration.kept(out, now)) if self.throttle.written_off else out

    def pause(self) -> None:
        """Finish the open round at the next `transmit`, and open no more until told to."""
        self.throttle.close()
        if self._symbols:
            self._close_at = -inf

    def kept_alive(self) -> None:
        """Every path has been told the present round."""
        self._part_filled, self.has_idle_paths = 0, False

    def expire(self, now: float) -> None:
        self.throttle.history.trim(now)
        if now - self._pressed_at > PRESS_KEPT:
            self._press = None
        for cutter in self.cutters:
            if cutter.throttle is self.throttle:  # or another distributor serves it
                cutter.backlog.expire(now - EXPIRY - 4 * self.throttle.round_trip)
        self._drop_idle()

    def take_over(self, old: "Distributor") -> None:
        """Serve the cutters that the two share. The old one still finishes its open round."""
        self._busy, old._busy = old._busy, deque()
        for cutter in self.cutters:
            cutter.throttle = self.throttle

    def _drop_idle(self) -> None:
        self._busy = deque(cutter for cutter in self._busy if cutter.busy)

    def _press_rounds(self, out: Outgoing, now: float) -> bool:
        """Send many rounds at once, if one connection alone has enough to fill them."""
        allowed = self.throttle.allowance(self.round, now)
        varies = self._own_paths or len(self._encoders) > 1
        if varies or len(self._busy) > 1 or allowed < WORTH_PRESSING:
            return False
        cutter, size, round = self._busy[0], self.throttle.frame, self.round & WRAP
        payload = chunk_size(size) * self._working
        most = min(allowed, Press.capacity(self._schedule, size), WRAP + 1 - round)
        rounds = min(most, cutter.draw(most * payload, now) // payload)
        if rounds < WORTH_PRESSING:
            return False
        if not (self._press and self._press.size == size):
            self._press = Press(
                self._schedule, self._encoders[0], self._data, self._parity, self._epoch, size
            )
        self._pressed_at = now
        chunks = cutter.cut_many(rounds * self._working, chunk_size(size))
        out += self._press.stamp(round, cutter.connection, *chunks)
        self._account(rounds, rounds * self._working, size, now)
        if not cutter.busy:
            self._busy.clear()
        return True

    def _fill_striped(self, out: Outgoing, now: float) -> None:
        """Give the free slots to the busy connections in turn."""
        busy, symbols, paths, data = self._busy, self._symbols, self._paths, self._data
        epoch, round, size = self._epoch, self.round & WRAP, chunk_size(self.throttle.frame)
        for slot in range(len(symbols), self._working):
            cutter, path = busy.popleft(), paths[slot]
            symbols[slot] = symbol = cutter.cut(size, now)
            out.append((path, data[path].stamp(epoch, round, slot, 0, symbol)))
            if cutter.busy:
                busy.append(cutter)
            elif not busy:
                break

    def _fill_own_paths(self, out: Outgoing, now: float) -> None:
        """The paper's model: each connection has one path, whenever that is a working path."""
        by_rank, round = self._schedule.scheme == Scheme.NPS2_I, self.round & WRAP
        for slot, path in enumerate(self._paths[: self._working]):
            cutter = self.cutters[slot if by_rank else path - 1]
            if slot not in self._symbols and cutter.busy:
                self._symbols[slot] = symbol = cutter.cut(chunk_size(self.throttle.frame), now)
                out.append((path, self._data[path].stamp(self._epoch, round, slot, 0, symbol)))
                if not cutter.busy:
                    self._busy.remove(cutter)

    def _close(self, out: Outgoing, now: float) -> None:
        symbols, self._symbols, self._close_at = self._symbols, {}, inf
        if not symbols:  # all that wait have a protection path in this round
            self.throttle.spend(1, 1, now)
            self.round += 1
            return
        size = max(map(len, symbols.values()))
        data, filled = [bytes(size)] * self._working, 0
        for slot, symbol in symbols.items():
            data[slot] = symbol if len(symbol) == size else symbol.ljust(size, b"\0")
            filled |= 1 << slot
        round = self.round & WRAP
        encode = self._encoders[round % len(self._encoders)]
        for slot, parity in enumerate(encode(data), self._working):
            path = self._paths[slot]
            out.append((path, self._parity[path].stamp(self._epoch, round, slot, filled, parity)))
        self._account(1, len(symbols), HEADER_SIZE + size, now)

    def _account(self, rounds: int, symbols: int, size: int, now: float) -> None:
        self._counters.data_sent += symbols
        self._counters.parity_sent += rounds * self._schedule.failures
        self._part_filled = self._part_filled + 1 if symbols < self._working else 0
        if self._part_filled >= max(min(8, self.throttle.window // 2), self.throttle.burst / 2):
            self.has_idle_paths = True
        self.throttle.spend(rounds, size, now)
        self.round += rounds

"""The collector: passes on the data that arrives, and decodes what doesn't.

Invariants:

- Each connection's frames come out in order, at most once, and whole.
- A symbol that is next in its connection is passed on at once. It never waits for its round.
- Decoding early is harmless, so hints may trigger it: a notice, a later frame, a short deadline.
- Giving up early is not harmless, so only time triggers it, generously. No notice can cause a loss.
- Memory is bounded, by time and by MAX_SYMBOLS.
"""

from collections import deque
from collections.abc import Sequence
from itertools import islice
from math import inf

from nps2.code import UndecodableError
from nps2.settings import Decode, Group
from nps2.status import Cell, Counters, Drop, Event, Trigger
from nps2.transport.framing import HEADER_SIZE, SYMBOL, SYMBOL_SIZE, WRAP, unwrap
from nps2.transport.health import KEEPALIVE_EVERY, MAX_LAG, Health, Path
from nps2.transport.stream import HORIZON, Stream

GRACE = 0.001  # seconds that a decodable round waits for its own data
WORTH_WAITING = 0.02  # a path that lags more is decoded around, so that it can't slow the rest
PATIENCE = 0.25  # seconds, beyond the skew, before a symbol is given up
HOPELESS = 0.02  # the same, once more paths are long dead than the code can make up for
MAX_SYMBOLS = 32_768  # in rounds that are remembered, and again behind gaps
SHOWN_ROUNDS = 32

Incoming = list[tuple[int, bytes]]  # frames, each with its connection

_unpack = SYMBOL.unpack_from


class Round:
    """Sets of slots are masks, with bit i for slot i."""

    __slots__ = (
        "arrived",
        "decodable_at",
        "filled",
        "in_hand",
        "number",
        "rebuilt",
        "seen_at",
        "symbols",
    )

    def __init__(self, number: int, paths: int, now: float) -> None:
        self.number = number
        self.seen_at = now
        self.decodable_at = inf
        self.symbols: list[bytes | None] | None = [None] * paths  # None once all data is known
        self.arrived = self.rebuilt = self.in_hand = 0
        self.filled = 0  # the slots that carried data: unknown until a parity tells


class Collector:
    def __init__(
        self,
        group: Group,
        health: Health,
        counters: Counters,
        round: int,
        streams: Sequence[Stream],
    ) -> None:
        """Join a distributor that is about to send `round`. There is a stream a connection."""
        self._schedule = schedule = group.schedule()
        self._codes, self._slots = schedule.codes, schedule.paths
        self._working = schedule.paths - schedule.failures
        self._all_data = (1 << self._working) - 1
        self._all_parity = (1 << schedule.paths) - 1 ^ self._all_data
        self._policy = group.decode
        self._health = health
        self._counters = counters
        self._streams = streams
        self._share = MAX_SYMBOLS // len(streams)  # what each stream may always hold
        self._rounds: dict[int, Round] = {}  # by their number on the wire
        self._by_age: deque[Round] = deque()
        self._decodable: dict[int, Round] = {}
        self._retired: deque[Round] = deque(maxlen=SHOWN_ROUNDS)
        self._floor = self.front = round  # earlier rounds are stale; later ones are still unseen
        self.patience = PATIENCE
        self._shared = False
        self.deadline = inf  # when `deliver` next has something to do
        for path in health.paths.values():
            path.reached = path.front = round
            path.front_at = -inf

    def add(
        self, path: Path, number: int, slot: int, filled: int, symbol: bytes, now: float
    ) -> Drop | None:
        """Take a symbol whose checksum holds. Return why it was of no use, if so."""
        size = HEADER_SIZE + len(symbol)
        path.carried += size
        if size > path.largest:
            path.largest = size
        if (ahead := number - path.front & WRAP) < HORIZON:
            path.front, path.front_at, path.front_stamp = number + 1 & WRAP, now, 0
        elif ahead != WRAP:  # which is a duplicate
            path.disorder += 1
        round = self._rounds.get(number) or self._open(number, now)
        if round is None:
            return Drop.STALE
        if round.arrived >> slot & 1:
            return Drop.DUPLICATE
        if slot < self._working:
            path.data += 1
            self._pass_on(symbol)
        elif slot < self._slots and 0 < filled <= self._all_data:
            path.parity += 1
            round.filled = filled
        else:
            return Drop.DAMAGED
        path.reached = round.number
        round.arrived = arrived = round.arrived | 1 << slot
        if round.symbols is not None:
            round.symbols[slot] = symbol
            missing = (round.filled or self._all_data) & ~arrived
            if not missing:
                round.symbols = None
            elif round.filled and missing.bit_count() <= (arrived >> self._working).bit_count():
                round.decodable_at = min(round.decodable_at, now)
                self._decodable[number] = round
        return None

    def expect(self, round: int, sequences: Sequence[int], now: float) -> None:
        """Learn from a keep-alive how far the distributor has got."""
        self.front = max(self.front, unwrap(round, self.front))
        for stream, sequence in zip(self._streams, sequences, strict=True):
            stream.expect(sequence)
        if self._shared:
            return
        if self._health.possibly_alive(now) < self._working:
            self.patience = HOPELESS + 2 * max(path.lag for path in self._health.paths.values())
        elif self._health.is_new(now):
            self.patience = PATIENCE + MAX_LAG
        else:
            self.patience = PATIENCE + 2 * max(self._health.skew(now), self._queueing(now))

    def share(self, shared: bool) -> None:
        """Say whether another collector feeds the same streams, over paths of an unknown lag."""
        self._shared, self.patience = shared, PATIENCE + MAX_LAG

    def reconsider(self) -> None:
        """A notice has come: look again at the rounds that were waiting for one."""
        for number, round in self._rounds.items():
            if round.symbols is not None and round.decodable_at < inf:
                self._decodable[number] = round

    def deliver(self, now: float) -> Incoming:
        """Decode what is due, and return the frames that are ready."""
        self.deadline = inf
        if self._decodable:
            self._decodable = {
                number: round
                for number, round in self._decodable.items()
                if round.symbols is not None and self._still_waits(round, now)
            }
        frames: Incoming = []
        for connection, stream in enumerate(self._streams):
            if stream.has_gap:
                crowded = len(stream.held) > self._share and self._held() > MAX_SYMBOLS
                waiting_since = stream.wait(now, 0.0 if crowded else self.patience)
                self.deadline = min(self.deadline, waiting_since + self.patience)
            while stream.frames:
                frames.append((connection, stream.frames.popleft()))
        return frames

    def retire(self, now: float) -> None:
        """Forget old rounds, noting which paths failed them."""
        rounds, oldest = self._by_age, now - self.patience
        most = MAX_SYMBOLS // self._working
        while rounds and (rounds[0].seen_at < oldest or len(rounds) > most):
            round = rounds.popleft()
            del self._rounds[round.number & WRAP]
            self._retired.append(round)
            if round.number >= self._floor:
                self._floor = round.number + 1
            absent = (round.filled | self._all_parity) & ~round.arrived
            if absent and round.seen_at < oldest:
                for _, path in self._paths(round, absent):
                    path.missed_at, path.found_at = round.seen_at, now

    def recent_rounds(self, now: float) -> list[tuple[str, tuple[int, int]]]:
        """The latest rounds that have had the time to arrive in full, as the status has them."""
        settled = now - WORTH_WAITING - self._health.skew(now)
        live = islice((r for r in reversed(self._by_age) if r.seen_at < settled), SHOWN_ROUNDS)
        rounds = sorted([*self._retired, *live], key=lambda round: round.number)
        return [(self._cells(r), (r.number & WRAP, r.in_hand)) for r in rounds[-SHOWN_ROUNDS:]]

    def _queueing(self, now: float) -> float:
        """How far behind the busy paths are. Keep-alives tell it late, when a queue grows fast."""
        lags = [0.0]
        for path in self._health.paths.values():
            round = self._rounds.get(path.front - 1 & WRAP)
            if round and not path.front_stamp and now - path.front_at < KEEPALIVE_EVERY:
                lags.append(path.front_at - round.seen_at - GRACE)
        return max(lag for lag in lags if lag <= MAX_LAG)

    def _held(self) -> int:
        return sum(len(stream.held) for stream in self._streams)

    def _open(self, number: int, now: float) -> Round | None:
        unwrapped = unwrap(number, self.front)
        if unwrapped < self._floor:
            return None
        if unwrapped >= self.front:
            self.front = unwrapped + 1
        self._rounds[number] = round = Round(unwrapped, self._slots, now)
        self._by_age.append(round)
        return round

    def _pass_on(self, symbol: bytes) -> bool:
        connection, sequence, length, carried = _unpack(symbol)
        chunk = symbol[SYMBOL_SIZE : SYMBOL_SIZE + length]
        if connection >= len(self._streams) or len(chunk) != length:
            self._counters.dropped[Drop.DAMAGED] += 1
            return False
        stream: Stream = self._streams[connection]
        return stream.accept(sequence, chunk, carried)

    def _paths(self, round: Round, slots: int) -> list[tuple[int, Path]]:
        """Each slot of a set, with its path."""
        numbers, paths, found = self._schedule.slots(round.number & WRAP), self._health.paths, []
        while slots:
            slot = slots.bit_length() - 1
            found.append((slot, paths[numbers[slot]]))
            slots ^= 1 << slot
        return found

    def _still_waits(self, round: Round, now: float) -> bool:
        """Decode the round if the policy allows. Otherwise say whether time will change that."""
        missing = self._paths(round, round.filled & ~round.arrived)
        triggers = []
        for _, path in missing:
            if trigger := self._trigger(round, path, now):
                triggers.append(trigger)
        if self._policy is Decode.EVENT:
            triggers = triggers[:1] * len(missing)  # one notice is reason enough
        if len(triggers) == len(missing):
            self._decode(round, missing, triggers, now)
            return False
        return self._policy is Decode.AUTO

    def _trigger(self, round: Round, path: Path, now: float) -> Trigger | None:
        if self._policy is Decode.EAGER:
            return Trigger.EAGER
        # Symbols lost just before a link came back up are still being missed just after.
        if path.said_down or now < path.up_at + self.patience:
            return Trigger.NOTICE
        if self._policy is Decode.EVENT:
            return None
        if path.reached > round.number:
            return Trigger.LATER_FRAME
        if path.overdue_at >= path.heard_at or path.lag > WORTH_WAITING:
            return Trigger.DEADLINE
        due = max(round.decodable_at, round.seen_at + path.lag) + GRACE
        if now >= due:
            path.overdue_at = now  # until it is heard again, nothing more waits for it
            return Trigger.DEADLINE
        self.deadline = min(self.deadline, due)
        return None

    def _decode(
        self, round: Round, missing: list[tuple[int, Path]], triggers: list[Trigger], now: float
    ) -> None:
        symbols = round.symbols or []
        size = max([len(symbol) for symbol in symbols if symbol])
        unfilled = self._all_data & ~round.filled
        for slot, symbol in enumerate(symbols):
            if symbol:
                symbols[slot] = symbol.ljust(size, b"\0")
            elif unfilled >> slot & 1:
                symbols[slot] = bytes(size)
        try:
            data = self._codes[(round.number & WRAP) % len(self._codes)].decode(symbols)
        except UndecodableError:  # under a user's own code. Another symbol may yet come.
            return
        round.symbols, round.in_hand = None, round.arrived
        for (slot, path), trigger in zip(reversed(missing), reversed(triggers), strict=True):
            if self._pass_on(data[slot]):
                round.rebuilt |= 1 << slot
                path.recovered += 1
                self._counters.recovered[trigger] += 1
                if path.first_decode is None or path.first_decode.time < path.heard_at:
                    what = f"first decode ({trigger.replace('_', ' ')})"
                    path.first_decode = Event(now, path.number, what)

    def _cells(self, round: Round) -> str:
        cells = {}
        for slot, number in enumerate(self._schedule.slots(round.number & WRAP)):
            if slot >= self._working:
                cells[number] = Cell.PARITY if round.arrived >> slot & 1 else Cell.LOST_PARITY
            elif round.arrived >> slot & 1:
                cells[number] = Cell.DATA
            elif round.rebuilt >> slot & 1:
                cells[number] = Cell.RECOVERED
            else:
                cells[number] = Cell.LOST if round.filled >> slot & 1 else Cell.EMPTY
        return "".join(cells[number] for number in sorted(cells))

"""What one end knows about each path towards it: from frames, their absence, and notices."""

from collections import deque
from dataclasses import dataclass
from math import inf

from nps2.status import Event, PathState, PathStatus
from nps2.wire import mask

KEEPALIVE_EVERY = 0.1  # seconds
SILENCE = 3.5 * KEEPALIVE_EVERY  # a path unheard for this long is dead
MAX_LAG = 0.5  # a path further behind the fastest than this is as good as dead
IN_FLIGHT = 0.15  # frames this soon after a link-down notice may have passed before the cut
LOSSY_FOR = 0.75  # a path that is found to have lost a symbol stays suspect for this long


@dataclass(slots=True)
class Path:
    number: int
    heard_at: float = -inf
    revived_at: float = -inf  # when it was first heard again after being dead
    missed_at: float = -inf  # when it last lost a symbol
    found_at: float = -inf  # when that was found out
    overdue_at: float = -inf  # when a symbol last missed its deadline
    first_decode: Event | None = None  # since it was last heard
    outage_noted: bool = False
    down_at: float = -inf  # by the controller's notices
    up_at: float = -inf
    reached: int = 0  # the latest round that it brought a symbol of
    front: int = 0  # the round after its latest, as on the wire, by a symbol or a keep-alive
    front_at: float = -inf
    front_stamp: int = 0  # of that keep-alive
    carried: int = 0  # bytes
    disorder: int = 0
    largest: int = 0  # frame, since its last train of sizers
    train: int = 0  # the latest to have begun
    sized: tuple[int, int] = (0, 0)  # the largest before that, and the train's number
    lag: float = 0.0  # seconds behind the fastest path
    data: int = 0
    parity: int = 0
    recovered: int = 0

    @property
    def said_down(self) -> bool:
        return self.down_at > self.up_at

    def state(self, now: float) -> PathState:
        silent = now - self.heard_at > SILENCE
        if self.said_down and (silent or self.heard_at < self.down_at + IN_FLIGHT):
            return PathState.DOWN
        if self.heard_at <= self.up_at and not silent:
            return PathState.DOWN  # a link that is up again may not be forwarding yet
        if silent:
            return PathState.SILENT
        if self.missed_at > self.revived_at and now - self.found_at < LOSSY_FOR:
            return PathState.LOSSY
        return PathState.UP

    def hear(self, now: float) -> None:
        if now - self.heard_at > SILENCE or self.heard_at < self.down_at + IN_FLIGHT:
            self.revived_at = now
        self.heard_at, self.outage_noted = now, False


class Health:
    def __init__(self, paths: int) -> None:
        self.paths = {number: Path(number) for number in range(1, paths + 1)}
        self.events: deque[Event] = deque(maxlen=64)
        self.listening_since = -inf  # when the far end was first heard, after any silence
        self.heard_there = 0  # the paths that the far end says it hears, as a mask

    def notice(self, down: int, now: float) -> None:
        for number, path in self.paths.items():
            is_down = bool(down >> number - 1 & 1)
            if is_down == path.said_down:
                continue
            if is_down:
                path.down_at, path.up_at = now, -inf
            else:
                path.up_at = now
            self.events.append(Event(now, number, f"notice: link {'down' if is_down else 'up'}"))

    def review(self, now: float) -> None:
        """Record the first decode of each outage. One for a path that was merely late is none."""
        for path in self.paths.values():
            event = path.first_decode
            if event and path.heard_at <= event.time < now - IN_FLIGHT and not path.outage_noted:
                path.outage_noted = True
                self.events.append(event)

    def possibly_alive(self, now: float) -> int:
        """How many paths haven't been silent for too long, even if they are the slowest allowed."""
        since = now - SILENCE - MAX_LAG
        return sum(max(path.heard_at, self.listening_since) > since for path in self.paths.values())

    def is_new(self, now: float) -> bool:
        """Whether the skew has yet to be measured.

        A path that hasn't been heard since the start may only be a long one, and one that has just
        come back may be far shorter than those that carried the traffic meanwhile.
        """
        paths, since = self.paths.values(), self.listening_since
        if now - since < MAX_LAG and any(path.heard_at < since for path in paths):
            return True
        revived = [now - path.revived_at < MAX_LAG for path in paths if path.heard_at > since]
        return any(revived) and not all(revived)

    def skew(self, now: float) -> float:
        lags = (path.lag for path in self.paths.values() if now - path.heard_at <= SILENCE)
        return max(lags, default=0.0)

    def hearing(self, now: float) -> int:
        return mask(n for n, path in self.paths.items() if path.state(now) is PathState.UP)

    def working(self, unused: int, now: float) -> tuple[int, int]:
        """The good paths inwards and outwards. `unused` ones are bad, outwards."""
        return self.hearing(now), self.heard_there & ~unused

    def status(self, now: float) -> tuple[PathStatus, ...]:
        statuses = []
        for number, path in self.paths.items():
            state = path.state(now)
            if state is PathState.UP and not self.heard_there >> number - 1 & 1:
                state = PathState.ONE_WAY
            lag_ms = round(path.lag * 1e3, 2)
            statuses.append(
                PathStatus(number, state, lag_ms, path.data, path.parity, path.recovered)
            )
        return tuple(statuses)

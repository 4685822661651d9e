"""When the distributor may open another round, so that the network never has to drop one.

Three things hold it back:

- The paths' rate, where it is declared.
- The pace: the rate that the paths have shown. Once a round trip it may send a burst beyond that,
  which is how they come to show more. Bursts double up to a window, and are small after a queue.
  A queue that stands is drained by a pause, so that waiting is done in the backlog, by flow.
- The window: no path may have more rounds in a queue, as far as its readings tell.

It never waits for the t worst paths. But one that is only somewhat slower, and delivers, is heeded.
"""

from collections import deque
from collections.abc import Iterable
from math import inf

from nps2.settings import Group
from nps2.transport.flow import Outlook
from nps2.transport.framing import FIRST, WRAP, unwrap
from nps2.transport.gauge import NOISE, Gauge, Point
from nps2.transport.health import SILENCE
from nps2.transport.history import History

CATCH_UP = 0.02  # seconds of unused declared rate that may be made up for
SHARE = 0.999  # of that rate: the rest carries hellos and probes
FAST = 16_000  # rounds a second, above which the window grows with the rate: 4 ms by default
GROWN = 1.2  # times: a pace that has risen by so much may well rise further
SLACK = 0.05  # of a round trip may queue, since a pause that was too long is slow to be put right
FAR_SLOWER = 4  # times: such a path is written off, where a less slow one sets the pace
SETS_PACE = 10.0  # seconds for which a path that has been full is taken to be the limit
BEHIND = 0.04  # seconds of queue, from which such a path no longer counts towards the margin
FRESH = 0.02  # a path that has brought nothing for this long may be cut, and isn't waited for
TRIAL_PAUSE, LONGEST_PAUSE = 0.02, 0.25  # for a delay that may be distance, and for a sure queue
SMALLEST_BURST, FIRST_BURST = 2, 16  # rounds. The first has one more for each 10 ms of round trip.
LONGEST_BURST = 0.1  # seconds of the paths' rate
# Seconds before each large burst that compares the paths. A pause of the machine may spoil one.
SURVEYS = (0, 0, 0, 1, 5, 20, 30)

Reading = tuple[int, int, int, int, int, int, int]  # as `wire.Reading`


class Throttle:
    def __init__(self, group: Group, frame: int) -> None:
        self.frame = frame  # bytes on each path, of a full round
        self.history = History(FIRST)
        self.window, self._paths = group.window, group.schedule().paths
        self._needed = self._paths - group.failures
        self._declared = group.rate * 1e6 / 8 if group.rate else inf  # bytes a second
        self._paced_until = -inf
        self.close()

    def close(self) -> None:
        """Hold everything, and forget the paths, until a new collector reports."""
        best = self._declared if self._declared < inf else 0.0
        self.gauges = {p: Gauge(self.history.round, best) for p in range(1, self._paths + 1)}
        self.round_trip = 0.0
        self._learning_until, self._learnt_rate = -inf, 0.0
        self.written_off: list[int] = []
        self.pacer: int | None = None  # a path that holds the others back
        self._limit = self._soft_limit = -inf  # the first round that must wait
        self._soft_until = -inf
        self._disorder = dict.fromkeys(self.gauges, 0)
        self._rate = self._tokens = self._counted_at = 0.0  # bytes a second, bytes, and when
        self.burst: float = FIRST_BURST
        self._burst_at = self._turn_at = -inf
        self._bursting = False  # whether some of the latest burst is left
        self._pause = (-inf, 0.0)
        self._survey_at, self._surveys = inf, deque(SURVEYS, len(SURVEYS))

    def outlook(self, now: float) -> Outlook:
        return Outlook(now, self.round_trip, now < self._learning_until)

    def opens_at(self, round: int) -> float:
        if round >= self._limit:
            return inf
        at = self._paced_until
        if self._tokens <= 0:
            at = max(at, self._counted_at + (1 - self._tokens) / self._rate) if self._rate else inf
        return max(at, self._soft_until) if round >= self._soft_limit else at

    def allowance(self, round: int, now: float) -> int:
        """How many full rounds may be opened now, given that one may."""
        limit = min(self._limit, self._soft_limit if now < self._soft_until else inf) - round
        paid = self._count(now)
        if self._declared < inf:
            paid = min(paid, min(CATCH_UP, now - self._paced_until) * self._declared)
        return int(min(limit, paid / self.frame + 1))

    def spend(self, rounds: int, size: int, now: float) -> None:
        """Account for so many rounds, each with a frame of `size` bytes on every path."""
        self.history.add(rounds, size, now)
        self._tokens = self._count(now) - rounds * size
        if self._bursting and self._tokens <= 0:
            self._bursting, self._turn_at = False, now
        self.charge(rounds * size, now)

    def charge(self, size: float, now: float) -> None:
        """Account for any bytes on every path."""
        if self._declared < inf:
            self._paced_until = (
                max(self._paced_until, now - CATCH_UP) + size / self._declared / SHARE
            )

    def follow(self, front: int) -> None:
        """Go by the window alone, for a collector of release 1, which sends no reports."""
        self._limit = unwrap(front, self.history.round) + self.window
        self._tokens = inf

    def report(
        self,
        readings: Iterable[tuple[int, Reading]],
        stamp: float,
        sound: int,
        waiting: bool,
        now: float,
    ) -> None:
        """Take readings by path, made at `stamp` on the collector's clock.

        `sound` is the mask of paths that lose nothing, and `waiting` says that there is a backlog.
        """
        if self._tokens == inf:
            self._tokens = self.burst * self.frame
        for path, reading in readings:
            self._read(path, reading, stamp, bool(sound >> path - 1 & 1), now)
            if not waiting:
                self.gauges[path].excuse()
        if not (alive := {p: gauge for p, gauge in self.gauges.items() if gauge.age < SILENCE}):
            return
        last = min(self._needed, len(alive))  # so [-last] is the worst of those that are needed

        usual = min(self._declared, sorted(gauge.best for gauge in alive.values())[-last])
        limited = [p for p, gauge in alive.items() if now - gauge.full_at < SETS_PACE]
        far_slower = [p for p in limited if alive[p].best * FAR_SLOWER < usual]
        for path in far_slower:
            if alive[path].is_level(self.frame):
                alive[path].rebase()
        self.written_off = [p for p in far_slower if alive[p].standing and alive[p].queue > BEHIND]
        pacers = [p for p in limited if p not in far_slower]
        heeded = [gauge for path, gauge in alive.items() if path not in far_slower]
        self._count(now)
        rates = sorted(gauge.rate for gauge in heeded)
        self._rate = min([rates[-last], *(alive[path].rate for path in pacers)])
        lags = [p for p in pacers if alive[p].best < 0.8 * usual and alive[p].was_full(now)]
        self.pacer = min(lags, key=lambda path: alive[path].rate, default=None)

        back = now - stamp  # with the clocks' difference, which a base has with the other sign
        trips = [max(0.0, gauge.base + back) if gauge.base < inf else 0.0 for gauge in heeded]
        self.round_trip = sorted(trips)[last - 1]
        self._set_window(heeded, trips, last, now)
        if standing := [gauge for gauge in heeded if gauge.standing]:
            self.burst = SMALLEST_BURST
            self._tokens = min(self._tokens, SMALLEST_BURST * self.frame)
        grown = self._rate > GROWN * self._learnt_rate
        holders = sum(alive[path].best < GROWN * self._rate for path in pacers)
        alone = 0 < holders <= len(alive) - last and self._declared == inf
        unsurveyed = alone and not self._surveys[0]
        if grown or unsurveyed or any(now - gauge.full_at > SETS_PACE for gauge in standing):
            self._learning_until = now + 2 * (self.round_trip + max(g.queue for g in heeded))
        self._learnt_rate = self._rate if grown else min(self._rate, self._learnt_rate)
        awaited = [*standing, *(alive[path] for path in pacers)]
        heard = min([sorted(gauge.sent for gauge in heeded)[-last], *(g.sent for g in awaited)])
        if heard < self._turn_at:  # what was last tried has yet to be heard of
            return
        if standing:
            self._drain(standing, now)
        elif not any(gauge.queued for gauge in heeded):
            self._explore(usual, bool(pacers), waiting and alone, now)

    def _read(self, path: int, reading: Reading, stamp: float, is_sound: bool, now: float) -> None:
        gauge, history = self.gauges[path], self.history
        front, sent_stamp, age, carried, _, _, disorder = reading
        front, gauge.age = min(unwrap(front, history.round), history.round + 1), age / 1e6
        sent, position = history.before(front)
        if sent_stamp:
            sent = unwrap(sent_stamp, int(now * 1e6)) / 1e6
        is_news = front > gauge.front or (front == gauge.front and (sent or -inf) > gauge.sent)
        if not is_news:
            return
        gauge.front, gauge.position = front, position
        if sent is not None and age < WRAP:
            arrived, gauge.slack = stamp - gauge.age, SLACK * self.round_trip
            gauge.read(
                sent, Point(arrived, carried, arrived - sent), self._pause, history, self.frame
            )
            if disorder != self._disorder[path]:  # then it is no single queue, whatever delays it
                self._disorder[path] = disorder
                gauge.clear()
            gauge.estimate(self._burst_at, not is_sound, history, self.frame, now)

    def _set_window(self, heeded: list[Gauge], trips: list[float], last: int, now: float) -> None:
        round_at, rate = self.history.round_at, min(self._rate, self._declared)
        window = max(self.window, self.window * rate / self.frame / FAST)
        limits = [
            max(gauge.front, round_at(gauge.position + rate * trip, self.frame)) + window
            for gauge, trip in zip(heeded, trips, strict=True)
        ]
        self._limit = int(sorted(limits)[-last])
        # A path that is further behind than this didn't get there by queueing in a full window.
        reach = self.history.round - window
        soft = (
            limit
            for gauge, limit in zip(heeded, limits, strict=True)
            if gauge.queued and gauge.age < FRESH and limit > reach
        )
        self._soft_limit, self._soft_until = min(soft, default=inf), now + FRESH

    def _drain(self, standing: list[Gauge], now: float) -> None:
        worst = max(standing, key=lambda gauge: gauge.queue)
        trial = max(TRIAL_PAUSE, 4 * self.frame / max(self._rate, self.frame))
        length = min(
            worst.queue - worst.noise(self.frame) / 2,
            LONGEST_PAUSE if worst.was_full(now) else trial,
            LONGEST_PAUSE,
        )
        self._pause, self._turn_at = (now + length / 2, length), now + length
        self._tokens = min(self._tokens, 0) - length * self._rate
        self._paced_until = max(self._paced_until, now + length)
        self._bursting = False

    def _explore(self, usual: float, is_limited: bool, held_by_few: bool, now: float) -> None:
        most = max(FIRST_BURST + 100 * self.round_trip, LONGEST_BURST * usual / self.frame)
        most = min(most, self.window * max(1, usual / self.frame / FAST))
        burst = self.burst = min(most, 2 * self.burst) if is_limited else most
        # Paced by a few paths, we would never learn whether the rest are far faster.
        self._survey_at = min(self._survey_at, now + self._surveys[0]) if held_by_few else inf
        if now >= self._survey_at:
            burst, self._survey_at = max(burst, 3 * most / 4), inf
            self._surveys.append(SURVEYS[-1])
        self._tokens = max(self._tokens, burst * self.frame)
        self._burst_at = self._turn_at = now
        self._bursting = True

    def _count(self, now: float) -> float:
        """The tokens, brought up to now."""
        most = max(self._tokens, self.burst * self.frame, self._rate * NOISE)
        self._tokens = min(most, self._tokens + self._rate * (now - self._counted_at))
        self._counted_at = now
        return self._tokens

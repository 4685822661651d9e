"""Paths that may share links, such that each failure that leaves a way spares k of them.

    minimise  Σ cost(p)·x(p) / k   such that   Σ x(p) over the p that avoid F  ≥  k   for each F

There are too many paths and failures to write down. So HiGHS solves it for a few of each, the
failures that breach the answer are added with ways round them, and it solves again. The last answer
holds against every failure, but a path that was never written down may have been cheaper.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import islice
from math import inf
from operator import or_
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from nps2 import progress
from nps2.controller.planning.failures import Failures, TooHardError
from nps2.controller.planning.ways import Way, mask_of
from nps2.settings import MAX_PATHS

FIRST_WAYS, PRICED_WAYS, FIRST_FAILURES, NEW_FAILURES = 40, 200, 60, 60
MOST_NEEDED = 16  # the largest k that is tried for the sake of capacity
SHARES = (0.9, 0.7, 0.5)  # of the greatest capacity: a plan is taken for the first that it reaches


class Cover(NamedTuple):
    ways: Sequence[Way]
    needed: int

    @property
    def rank(self) -> tuple[float, int]:
        return sum(way.cost for way in self.ways) / self.needed, len(self.ways)

    def mbit(self, rates: Mapping[int, float]) -> float:
        """What it can carry, when the paths on a link have equal shares of its rate."""
        uses = Counter(link for way in self.ways for link in way.links if link in rates)
        return self.needed * min((rates[link] / n for link, n in uses.items()), default=inf)


class Search:
    """Keeps the ways and failures that it has met, for the next question."""

    def __init__(self, failures: Failures, ways: Iterable[Way]) -> None:
        self._failures = failures
        self._ways: dict[int, Way] = {}  # by their links
        self._rows: dict[int, None] = {}  # the links of each failure
        self._offer([*ways, *islice(failures.ways.in_order(), FIRST_WAYS)])
        survivable = [failure for failure, way in failures.detours.items() if way]
        self._demand(map(failures.links, survivable[:FIRST_FAILURES]))

    def cheapest(self, most_needed: int, paths: int | None = None) -> list[Cover]:
        """A cover for each k up to `most_needed` that has one. Copying, with k = 1, is first."""
        found: list[Cover] = []
        for needed in range(1, most_needed + 1):
            progress.step(f"Planning paths of which any {needed} deliver")
            try:
                cover = self._cover(needed, paths, {})
            except TooHardError:
                if not found:
                    raise
                break
            if not cover:
                break
            found.append(cover)
        return found

    def fattest(self, rates: Mapping[int, float], cheapest: Cover) -> Cover:
        """A cover that lets fat links carry several paths, if that carries more than `cheapest`."""
        progress.step("Sharing out the links' rates")
        with suppress(TooHardError):
            most = self._capacity(rates)
            for share in SHARES:
                if cheapest.mbit(rates) >= share * most:
                    break
                for needed in range(1, MOST_NEEDED + 1):
                    each = share * most / needed
                    room = {link: int(rate / each + 1e-9) for link, rate in rates.items()}
                    if cover := self._cover(needed, None, room):
                        return cover
        return cheapest

    def _cover(self, needed: int, paths: int | None, room: Mapping[int, int]) -> Cover | None:
        """`room` is how many paths a link may carry."""
        barred = mask_of(link for link, paths in room.items() if not paths)
        while chosen := self._solve(needed, paths, room):
            breaches = islice(self._failures.breaches(chosen, needed, alike=4), NEW_FAILURES)
            if rows := list(map(self._failures.links, breaches)):
                self._demand(rows, barred)
            elif not (self._swap(chosen, needed, barred) or self._price(chosen, needed, barred)):
                return Cover(chosen, self._failures.spared(chosen)[0])
        return None

    def _demand(self, rows: Iterable[int], barred: int = 0) -> None:
        for links in rows:
            self._rows[links] = None
            self._offer(self._failures.ways.cheapest(links | also) for also in {0, barred})

    def _offer(self, ways: Iterable[Way | None]) -> bool:
        """Say whether any was new."""
        before = len(self._ways)
        self._ways |= {way.mask: way for way in ways if way}
        return len(self._ways) > before

    def _swap(self, chosen: Sequence[Way], needed: int, barred: int) -> bool:
        """Offer cheaper ways that would do for one of these, or for two. Say if any was new."""
        tight = [row for row in self._rows if sum(not row & w.mask for w in chosen) == needed]
        duties = {
            w: reduce(or_, (row for row in tight if not row & w.mask), barred) for w in chosen
        }
        offers = []
        for one, other in ((a, b) for a in duties for b in duties if a.mask <= b.mask):
            way = self._failures.ways.cheapest(duties[one] | duties[other])
            if way and way.cost < sum(each.cost for each in {one, other}):
                offers.append(way)
        return self._offer(offers)

    def _price(self, chosen: Sequence[Way], needed: int, barred: int) -> bool:
        """Offer ways that are worth their cost, at the prices that fractions of paths would set."""
        costs, rows = [way.cost for way in self._ways.values()], list(self._rows)
        relaxed = linprog(costs, -self._avoiding(), np.full(len(rows), -needed))
        prices = {r: -m for r, m in zip(rows, relaxed.ineqlin.marginals, strict=True) if m < -1e-9}
        gap = sum(way.cost for way in chosen) - relaxed.fun
        tries, offers = [barred], {}
        for avoided in tries:
            if way := self._failures.ways.cheapest(avoided):
                forgone = [row for row in prices if row & way.mask]
                offers[way] = way.cost - sum(prices[row] for row in prices if row not in forgone)
                more = (avoided | row for row in forgone if avoided | row not in tries)
                tries += islice(more, max(0, PRICED_WAYS - len(tries)))
        worthy = sorted((way for way in offers if offers[way] < gap - 1e-6), key=offers.__getitem__)
        return self._offer(worthy[:FIRST_WAYS])

    def _solve(self, needed: int, paths: int | None, room: Mapping[int, int]) -> list[Way]:
        ways = list(self._ways.values())
        limits = [
            LinearConstraint(self._avoiding(), lb=needed),
            LinearConstraint(np.ones(len(ways)), paths or 1, paths or MAX_PATHS),
        ]
        if room:
            limits.append(LinearConstraint(self._crossing(room), ub=list(room.values())))
        answer = milp(
            [way.cost for way in ways],
            constraints=limits,
            integrality=np.ones(len(ways)),
            bounds=Bounds(0, paths or needed),
            options={"time_limit": self._failures.check_time(), "mip_rel_gap": 1e-6},
        )
        self._failures.check_time()
        counts = () if answer.x is None else answer.x
        return [way for way, x in zip(ways, counts, strict=False) for _ in range(round(x))]

    def _capacity(self, rates: Mapping[int, float]) -> float:
        """The most Mbit/s that survive the known failures, if paths could have any rates."""
        ceiling = len(rates) * max(rates.values())  # for ways whose links have no rate
        for least in sorted(set(rates.values()))[1:]:
            self._demand(list(self._rows), mask_of(link for link in rates if rates[link] < least))
        while True:
            avoiding, crossing = self._avoiding(), self._crossing(rates)
            limits = [
                LinearConstraint(np.c_[avoiding, -np.ones(len(avoiding))], lb=0),
                LinearConstraint(np.c_[crossing, np.zeros(len(rates))], ub=list(rates.values())),
            ]
            costs = [1e-6 * len(way.links) for way in self._ways.values()]
            *flows, most = milp([*costs, -1], constraints=limits, bounds=Bounds(0, ceiling)).x
            used = {way: x for way, x in zip(self._ways.values(), flows, strict=True) if x > 1e-6}
            loads = zip(rates, crossing @ flows, strict=True)
            full = mask_of(link for link, load in loads if load > 0.999 * rates[link])
            breaches = self._failures.breaches(list(used), len(used))
            rows = [
                row
                for row in map(self._failures.links, islice(breaches, 2000))
                if sum(x for way, x in used.items() if not way.mask & row) < 0.999 * most
            ]
            self._demand(rows[:NEW_FAILURES])
            spare = [self._failures.ways.cheapest(row | full) for row in self._rows]
            if not (self._offer(spare) or rows):
                return float(most)

    def _avoiding(self) -> np.ndarray:
        return np.array([[not row & way for way in self._ways] for row in self._rows], float)

    def _crossing(self, links: Iterable[int]) -> np.ndarray:
        return np.array([[way >> link & 1 for way in self._ways] for link in links], float)


def apart(failures: Failures, ways: Sequence[Way], paths: int | None) -> Sequence[Way]:
    """The cheapest so many of these that share no hazard, or as many as can be had."""
    crossed = [[bool(h.links & way.mask) for way in ways] for h in failures.hazards]
    limits = [
        LinearConstraint(np.array(crossed, float), ub=1),
        LinearConstraint(np.ones(len(ways)), ub=paths or MAX_PATHS),
    ]
    reward = MAX_PATHS * max(way.cost for way in ways)  # for one more path, whatever it costs
    answer = milp(
        [way.cost - reward for way in ways],
        constraints=limits,
        integrality=np.ones(len(ways)),
        options={"time_limit": failures.check_time(), "mip_rel_gap": 0},
    )
    failures.check_time()
    return [way for way, x in zip(ways, answer.x, strict=True) if x > 0.5]

"""The paper's capacity, on rate-limited paths through Open vSwitch."""

from collections.abc import Iterator
from functools import partial

from nps2.experiments.bench.rows import Effort, Row, by_turns
from nps2.experiments.lab.lab import Lab
from nps2.experiments.lab.settings import Network
from nps2.experiments.rivals import Baseline
from nps2.experiments.traffic.streams import Iperf
from nps2.settings import Group

RATE = 10  # Mbit/s
MOST_REPEATS = 3  # the links set the pace here, so the figures hardly vary
WARM_UP = ("--omit", 1)


def capacity(effort: Effort) -> Iterator[Row]:
    for paths in (4, 6, 10):
        with Lab(Network(), Group(paths=paths, rate=RATE), Baseline.NONE) as lab:
            plain, healthy, cut = by_turns(
                min(effort.repeats, MOST_REPEATS),
                partial(_plain, lab, effort),
                partial(_protected, lab, effort, []),
                partial(_protected, lab, effort, [2, 3]),
            )
        ideal = [goodput * (paths - 2) for goodput in plain]
        for key, state, ours in (("", "healthy", healthy), ("_two_cuts", "two cuts", cut)):
            work, beside = f"TCP, {paths} × {RATE} Mbit/s, {state}", f"one path × {paths - 2}"
            yield Row.of(f"capacity_{paths}{key}", work, beside, "Mbit/s", ours, ideal, 0.95)


def fairness(effort: Effort) -> Iterator[Row]:
    paths, ideal, shares = 6, [], []
    with Lab(Network(), Group(paths=paths, connections=paths, rate=RATE), Baseline.NONE) as lab:
        for _ in range(min(effort.repeats, MOST_REPEATS)):
            ideal.append(_plain(lab, effort) * (paths - 2) / paths)
            # Long enough for the sources' staggered starts and ends not to count.
            transfers = [Iperf(*hosts, 2 * effort.seconds, *WARM_UP) for hosts in lab.clients()]
            shares.append([transfer.goodput() for transfer in transfers])
    for name, pick in (("least", min), ("most", max)):
        work, ours = f"six busy sources: the {name} served", list(map(pick, shares))
        yield Row.of(f"share_{name}", work, "one path × 4/6", "Mbit/s", ours, ideal, 0.97, 1.03)


def _plain(lab: Lab, effort: Effort) -> float:
    return Iperf(*lab.plain_hosts(), effort.seconds, *WARM_UP).goodput()


def _protected(lab: Lab, effort: Effort, cut: list[int]) -> float:
    lab.cut(cut)
    goodput = Iperf(*lab.clients()[0], effort.seconds, *WARM_UP).goodput()
    lab.heal()
    return goodput

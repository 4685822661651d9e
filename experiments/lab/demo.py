"""The demonstration: two streams, one protected and one not, and the same cut under both."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from nps2.experiments.lab.lab import Lab
from nps2.experiments.traffic.streams import Figures, UdpStream
from nps2.plugin.status import Status
from nps2.settings import End

SECONDS, CUT_AT = 8.0, 3.0
REFRESH = 0.2  # seconds


@dataclass(frozen=True)
class Moment:
    seconds: float
    cut: tuple[int, ...]
    status: Status
    protected: Figures
    unprotected: Figures


@dataclass(frozen=True)
class Outcome:
    last: Moment
    capacity: float  # the share of the symbols sent that were data
    flow_changes: int  # in all switches, since just before the cut


def run(lab: Lab, show: Callable[[Moment], None]) -> Outcome:
    cut: tuple[int, ...] = ()
    tables = lab.flow_tables()
    with (
        UdpStream(*lab.clients()[0], SECONDS, lab.packet_rate) as protected,
        UdpStream(*lab.plain_hosts(), SECONDS, lab.packet_rate) as unprotected,
    ):
        start = time.monotonic()
        while (seconds := time.monotonic() - start) < SECONDS - REFRESH:
            if not cut and seconds >= CUT_AT:
                cut = tuple(range(1, max(1, lab.group.failures) + 1))
                lab.cut(cut)
            show(Moment(seconds, cut, lab.status(), protected.figures(), unprotected.figures()))
            time.sleep(REFRESH)
        figures = protected.wait(), unprotected.wait()
    last = Moment(SECONDS, cut, lab.status(), *figures)
    show(last)
    sent = last.status.agents[End.SOURCE].counters
    return Outcome(last, sent.data_sent / (sent.data_sent + sent.parity_sent), tables.changes())

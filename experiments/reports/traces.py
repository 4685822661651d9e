"""Each case over time, and its distributions of latency and of recovery time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from math import nan
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from nps2.experiments.reports import style
from nps2.experiments.reports.summary import cases
from nps2.experiments.scenarios.results import Result, Results, as_played
from nps2.experiments.scenarios.timelines import Action

MOST_CASES, MOST_LINES = 12, 8  # and events drawn through the panels, where more get only marks
PANELS = {
    "mbit": "Goodput\n(Mbit/s)",
    "lost": "Lost\n(%)",
    "latency_ms": "Latency\n(ms)",
    "tcp_mbit": "TCP\n(Mbit/s)",
}
MARKS = {Action.CUT: "x", Action.SILENT: "s", Action.IMPAIR: "d", Action.HEAL: "|"}


def figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """Each figure, with a name for its file. Release 1's results have none."""
    looks = style.looks(results.settings["protections"])
    sound = [result for result in results.results if not result.error]
    for number, (case, by_protection) in enumerate(islice(cases(sound).items(), MOST_CASES), 1):
        series = {
            t.trial: results.series_of(t.trial) for own in by_protection.values() for t in own
        }
        firsts = {
            name: own[0] for name, own in by_protection.items() if series[own[0].trial].intervals
        }
        if firsts:
            rows = {name: series[first.trial].intervals for name, first in firsts.items()}
            yield f"time-{number}", _over_time(case, next(iter(firsts.values())), rows, looks)
        latencies = {
            name: [ms for trial in own for ms in series[trial.trial].latency_ms]
            for name, own in by_protection.items()
        }
        if any(latencies.values()):
            yield f"latency-{number}", _spread(case, latencies, "Latency (ms)", "packets", looks)
        pauses = {n: [ms for t in own for ms in t.recovery_ms] for n, own in by_protection.items()}
        if any(pauses.values()):
            yield (
                f"recovery-{number}",
                _spread(case, pauses, "Recovery time (ms)", "failures", looks),
            )


def _over_time(
    case: str, first: Result, rows: Mapping[str, Sequence[Mapping[str, Any]]], looks: style.Looks
) -> Figure:
    shown = [key for key in PANELS if any(key in own[0] for own in rows.values())]
    events = as_played(first.events, first.late_ms)
    figure = style.figure(1.3 + 0.85 * len(shown))
    grid, keys = figure.subplots(len(shown), sharex=True, squeeze=False).flatten(), {}
    for axes, key in zip(grid, shown, strict=True):
        reach = []
        for place, (name, own) in enumerate(rows.items()):
            values = [_value(row, key) for row in own]
            spaced = place * len(own) // (5 * len(rows)), max(1, len(own) // 5)
            look = style.varied(looks[name], linewidth=0.9, markersize=3, markevery=spaced)
            (keys[name],) = axes.plot(
                [row["time_s"] for row in own], values, label=name, clip_on=False, **look
            )
            reach += [value for value in values if value is not nan]
        if key == "latency_ms":
            axes.set_ylabel(style.scale(axes, "y", reach, PANELS[key]).replace(" scale", ""))
        else:
            axes.set(ylabel=PANELS[key], ylim=(0, 100 if key == "lost" else None))
        for event in events if len(events) <= MOST_LINES else ():
            axes.axvline(event.at, color="0.5", linewidth=0.6, zorder=1)
        style.tidy(axes)
    for action, mark in MARKS.items():
        if times := [event.at for event in events if event.action == action]:
            above: dict[str, Any] = {"transform": grid[0].get_xaxis_transform(), "clip_on": False}
            look = {"color": "black", "marker": mark, "linestyle": "none", "markersize": 4}
            (keys[f" {action}"],) = grid[0].plot(
                times, [1.09] * len(times), label=action, **look, **above
            )
    grid[0].set_title(fill(f"{case}: the first trial of each", 44), fontsize=8, pad=12)
    grid[-1].set(xlabel="Time of sending (s)", xlim=(0, None))
    figure.align_ylabels()
    style.legend(figure, list(keys.values()))
    return figure


def _value(row: Mapping[str, Any], key: str) -> float:
    if key == "lost":
        return 100 * row["lost"] / row["sent"] if row.get("sent") else nan
    return nan if row.get(key) is None else float(row[key])


def _spread(
    case: str,
    samples: Mapping[str, Sequence[float | None]],
    name: str,
    noun: str,
    looks: style.Looks,
) -> Figure:
    """A sample of None is never reached, so its curve ends below 100%."""
    figure, keys = style.figure(2.6), []
    axes = figure.add_subplot(ylabel=f"Share of {noun}")
    every = [value for own in samples.values() for value in own if value is not None]
    axes.set_xlabel(style.scale(axes, "x", every, name))
    for protection, own in ((protection, own) for protection, own in samples.items() if own):
        xs = [0, *sorted(value for value in own if value is not None)]
        shares = np.arange(len(xs)) / len(own)
        look = style.varied(looks[protection], linewidth=1, markersize=3, markevery=0.25)
        axes.step(
            [*xs, axes.get_xlim()[1]], [*shares, shares[-1]], where="post", clip_on=False, **look
        )
        keys.append(Line2D([], [], label=protection, **style.varied(look, markevery=None)))
    axes.set_title(fill(case, 44), fontsize=8)
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(figure, keys)
    style.tidy(axes)
    return figure

"""An experiment's figures: curves along a sweep of one number, and otherwise a panel a case."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from nps2.experiments.scenarios.results import Result
from nps2.experiments.scenarios.scenario import Contender, Scenario
from nps2.experiments.scenarios.summary import Estimate, cases, measured
from nps2.topologies.layout import COLOURS

LOOKS = dict(zip(reversed(Contender), zip(COLOURS, "osD^v<X", strict=False), strict=False))
PANELS_A_ROW, MOST_PANELS = 4, 24
LOGARITHMIC = ("lost", "longest_gap_ms", "latency_ms")  # where their values lie far apart:
WIDE_RANGE = 30  # by this factor


def figures(scenario: Scenario, trials: Sequence[Result]) -> Iterator[tuple[str, Figure]]:
    """Each figure, with a name for its file."""
    swept = next(iter(scenario.sweep)) if len(scenario.sweep) == 1 else ""
    numeric = swept and all(isinstance(value, int | float) for value in scenario.sweep[swept])
    for metric, name in measured(trials).items():
        if not any(getattr(trial, metric) for trial in trials) and metric != "lost":
            continue
        if numeric and len(scenario.timelines) == 1:
            yield metric, _curves(trials, swept, metric, name)
        else:
            yield metric, _panels(trials, metric, name)
    if (
        scenario.traffic.sources == "per-path"
        and scenario.group.rate
        and "tcp" in scenario.traffic.kinds
    ):
        yield "shares", _shares(trials, scenario.group.rate)


def _panels(trials: Sequence[Result], metric: str, name: str) -> Figure:
    trials = [trial for trial in trials if getattr(trial, metric) is not None]
    shown = list(cases(trials).items())[:MOST_PANELS]
    protections = list(dict.fromkeys(trial.protection for trial in trials))
    columns, rows = min(PANELS_A_ROW, len(shown)), ceil(len(shown) / PANELS_A_ROW)
    size = 1.5 + 2.4 * columns, 0.5 + rows * (0.6 + 0.3 * len(protections))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flatten()
    for axes, (case, by_protection) in zip(grid, shown, strict=False):
        for row, protection in enumerate(protections):
            if estimate := Estimate.of(by_protection[protection], metric):
                colour, marker = LOOKS[Contender(protection)]
                error = [[min(estimate.margin, estimate.mean)], [estimate.margin]]
                axes.errorbar(
                    estimate.mean, row, None, error, marker, color=colour, capsize=3, clip_on=False
                )
        axes.set_title(case, fontsize=9)
        axes.set_yticks(range(len(protections)), protections)
        axes.set_ylim(len(protections) - 0.5, -0.5)
        _tidy(axes)
    values = [getattr(trial, metric) for trial in trials]
    right = max(1, grid[0].get_xlim()[1])
    if metric in LOGARITHMIC and max(values) > WIDE_RANGE * max(1, min(values)):
        grid[0].set_xscale("symlog", linthresh=1, linscale=0.5)
        grid[0].xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        right *= 2
    grid[0].set_xlim(0, right)
    for axes in grid[len(shown) :]:
        axes.set_visible(False)
    figure.supxlabel(name, fontsize=10)
    return figure


def _curves(trials: Sequence[Result], swept: str, metric: str, name: str) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel=swept.partition(".")[2], ylabel=name)
    for protection in dict.fromkeys(trial.protection for trial in trials):
        points = {}
        for x in sorted({trial.sweep[swept] for trial in trials}):
            here = [t for t in trials if (t.protection, t.sweep[swept]) == (protection, x)]
            if estimate := Estimate.of(here, metric):
                points[x] = estimate
        colour, marker = LOOKS[Contender(protection)]
        means, margins = [e.mean for e in points.values()], [e.margin for e in points.values()]
        look: dict[str, Any] = {
            "color": colour,
            "marker": marker,
            "markerfacecolor": "none",
            "linewidth": 1,
        }
        axes.errorbar(list(points), means, margins, label=protection, capsize=3, **look)
    if metric == "capacity":
        ideal = sorted({(t.sweep[swept], 1 - t.failures / t.paths) for t in trials})
        axes.plot(*zip(*ideal, strict=True), "k:", label="the paper's (n−t)/n", zorder=3)
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    _tidy(axes)
    return figure


def _shares(trials: Sequence[Result], rate: float) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="paths", ylabel="Each source's TCP goodput / a path's rate")
    for protection in (Contender.NPS2_I, Contender.NPS2_II):
        if not (own := [trial for trial in trials if trial.protection == protection]):
            continue
        colour, marker = LOOKS[protection]
        shares = [(trial.paths, mbit / rate) for trial in own for mbit in trial.source_mbit]
        rotates = protection is Contender.NPS2_II
        ideal = sorted({(t.paths, 1 - rotates * t.failures / t.paths) for t in own})
        xs, ys = zip(*shares, strict=True)
        axes.plot(
            xs, ys, marker, color=colour, markerfacecolor="none", label=f"{protection}, each source"
        )
        axes.plot(*zip(*ideal, strict=True), ":", color=colour, label="the paper, before headers")
    axes.set_ylim(0, 1.05)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    _tidy(axes)
    return figure


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)

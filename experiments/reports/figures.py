"""Each measure's figure: curves along a sweep of one number, and otherwise a panel a case."""

from collections.abc import Iterator, Mapping, Sequence
from textwrap import fill
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from nps2.experiments.reports import style
from nps2.experiments.reports.summary import Estimate, cases, measured
from nps2.experiments.scenarios.results import Result
from nps2.schedule import Scheme

MOST_ROWS, MOST_FIGURES = 36, 6  # in one figure, and for one measure
FEW = 10  # trials, which are then shown singly too
UNITS = {
    **dict.fromkeys(("network.delay", "network.bfd_ms", "group.max_ms"), " (ms)"),
    **dict.fromkeys(("traffic.seconds", "group.reprotect"), " (s)"),
    "group.rate": " (Mbit/s)",
    "group.mtu": " (bytes)",
    "traffic.rate": " (packets/s)",
}
SINGLE: dict[str, Any] = {"marker": ".", "markersize": 3, "linestyle": "none", "alpha": 0.6}


def figures(settings: Mapping[str, Any], trials: Sequence[Result]) -> Iterator[tuple[str, Figure]]:
    """Each figure, with a name for its file."""
    sweep, traffic, looks = (
        settings["sweep"],
        settings["traffic"],
        style.looks(settings["protections"]),
    )
    swept = next(iter(sweep)) if len(sweep) == 1 else ""
    numeric = swept and all(type(value) in (int, float) for value in sweep[swept])
    for metric, name in measured(trials).items():
        own = [trial for trial in trials if getattr(trial, metric) is not None]
        if not any(getattr(trial, metric) for trial in own) and metric != "lost":
            continue
        if numeric and len(settings["timelines"]) == 1:
            yield metric, _curves(own, swept, metric, name, looks)
            continue
        shown = list(cases(own).items())
        each = max(1, MOST_ROWS // (len({trial.protection for trial in own}) + 2))
        for page, start in enumerate(range(0, len(shown), each)[:MOST_FIGURES], 1):
            yield (
                metric + f"-{page}" * (page > 1),
                _panels(dict(shown[start : start + each]), metric, name, looks),
            )
    rate = settings["group"]["rate"]
    if traffic["sources"] == "per-path" and rate and "tcp" in traffic["kinds"]:
        coded = [trial for trial in trials if trial.protection in list(Scheme)]
        if coded:
            yield "shares", _shares(coded, rate, looks)


def _panels(
    shown: Mapping[str, Mapping[str, list[Result]]], metric: str, name: str, looks: style.Looks
) -> Figure:
    protections = [p for p in looks if any(p in case for case in shown.values())]
    figure = style.figure(0.5 + len(shown) * (0.3 + 0.16 * len(protections)))
    grid, reach = figure.subplots(len(shown), sharex=True, squeeze=False).flatten(), []
    for axes, (case, by_protection) in zip(grid, shown.items(), strict=True):
        for row, protection in enumerate(protections):
            if not (estimate := Estimate.of(by_protection.get(protection, ()), metric)):
                continue
            look, bars = looks[protection], [[bar] for bar in estimate.bars]
            mean: dict[str, Any] = {
                "markersize": 4,
                "capsize": 2,
                "linewidth": 0.8,
                "clip_on": False,
            }
            axes.errorbar(
                estimate.mean, row, None, bars, look["marker"], color=look["color"], **mean
            )
            if 1 < len(estimate.samples) <= FEW:
                beside = [row + 0.33] * len(estimate.samples)
                axes.plot(estimate.samples, beside, color="0.2", clip_on=False, **SINGLE)
            reach += [*estimate.samples, estimate.mean + estimate.margin]
        axes.set_title(fill(case, 40), fontsize=8, pad=3)
        axes.set_yticks(
            range(len(protections)), [fill(name, 24) for name in protections], fontsize=7
        )
        axes.set_ylim(len(protections) - 0.4, -0.6)
        style.tidy(axes)
    figure.supxlabel(style.scale(grid[-1], "x", reach, name), fontsize=8)
    return figure


def _curves(
    trials: Sequence[Result], swept: str, metric: str, name: str, looks: style.Looks
) -> Figure:
    figure, keys, reach = style.figure(2.6), [], []
    axes = figure.add_subplot(xlabel=swept.partition(".")[2] + UNITS.get(swept, ""))
    for protection in dict.fromkeys(trial.protection for trial in trials):
        points, look = (
            {},
            style.varied(looks[protection], fillstyle="none", linewidth=1, markersize=4),
        )
        for x in sorted({trial.sweep[swept] for trial in trials}):
            here = [t for t in trials if (t.protection, t.sweep[swept]) == (protection, x)]
            if estimate := Estimate.of(here, metric):
                points[x] = estimate
                reach += [*estimate.samples, estimate.mean + estimate.margin]
                if 1 < len(here) <= FEW:
                    axes.plot([x] * len(here), estimate.samples, color=look["color"], **SINGLE)
        bars = list(zip(*(estimate.bars for estimate in points.values()), strict=True))
        axes.errorbar(list(points), [e.mean for e in points.values()], bars, capsize=2, **look)
        keys.append(Line2D([], [], label=protection, **look))
    if metric == "capacity":
        ideal = sorted({(t.sweep[swept], 1 - t.failures / t.paths) for t in trials})
        keys += axes.plot(*zip(*ideal, strict=True), "k:", label="(n−t)/n", zorder=3)
    axes.set_ylabel(fill(style.scale(axes, "y", reach, name), 30))
    whole = all(type(trial.sweep[swept]) is int for trial in trials)
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=whole))
    style.legend(figure, keys)
    style.tidy(axes)
    return figure


def _shares(trials: Sequence[Result], rate: float, looks: style.Looks) -> Figure:
    figure, keys = style.figure(2.8), []
    axes = figure.add_subplot(xlabel="paths", ylabel="A source's TCP goodput\n/ a path's rate")
    for protection in dict.fromkeys(trial.protection for trial in trials):
        own = [trial for trial in trials if trial.protection == protection]
        look = style.varied(looks[protection], linestyle="none", fillstyle="none", markersize=4)
        shares = [(trial.paths, mbit / rate) for trial in own for mbit in trial.source_mbit]
        rotates = protection == Scheme.NPS2_II
        ideal = sorted({(t.paths, 1 - rotates * t.failures / t.paths) for t in own})
        keys += axes.plot(*zip(*shares, strict=True), label=f"{protection}, each source", **look)
        keys += axes.plot(
            *zip(*ideal, strict=True), ":", color=look["color"], label="the paper, before headers"
        )
    axes.set_ylim(0, 1.05)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    style.legend(figure, keys)
    style.tidy(axes)
    return figure

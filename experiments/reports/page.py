"""Writes an experiment's figures, and a report that holds everything in one file."""

import base64
import json
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure

from nps2.experiments.drawing import plan as drawing
from nps2.experiments.drawing.files import STYLE
from nps2.experiments.reports import figures, summary, traces
from nps2.experiments.scenarios import stored_plan
from nps2.experiments.scenarios.results import Results
from nps2.experiments.scenarios.timelines import Action

TEMPLATE = Path(__file__).with_name("page.html")


def write(results: Results) -> None:
    settings, trials = results.settings, results.results
    with rc_context(STYLE):
        totals, over_time, network = (
            {name: _save(name, figure, results) for name, figure in drawn}
            for drawn in (
                figures.figures(settings, trials),
                traces.figures(results),
                _network(results),
            )
        )
    template = jinja2.Template(
        TEMPLATE.read_text(), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = template.render(
        scenario=settings,
        trials=len(trials),
        cases=summary.cases(trials),
        metrics=summary.measured(trials),
        estimate=summary.Estimate.of,
        failures=list(summary.failures(results)),
        codes=results.record.get("codes", {}),
        totals=totals,
        over_time=over_time,
        networks=list(
            zip(["", *results.record.get("own_plans", ())], network.values(), strict=False)
        ),
        losing_pairs=summary.losing_pairs(results),
        machines=results.record.get("workers") or {"": results.record.get("machine", {})},
        settings=json.dumps(settings, indent=1, ensure_ascii=False),
    )
    results.write("report.html", page.encode())


def _network(results: Results) -> Iterator[tuple[str, Figure]]:
    """That of the sweep's last point, with the cuts of each timeline's first trial there."""
    if not (results.results and (plan := stored_plan.load(results))):
        return
    last = [trial for trial in results.results if trial.sweep == results.results[-1].sweep]
    firsts = {trial.timeline: trial for trial in reversed(last) if trial.events}.values()
    cuts = (e for trial in firsts for e in trial.events if e.action in (Action.CUT, Action.SILENT))
    names = {name for event in cuts for name in event.links}
    links = {i for i in range(len(plan.topology.links)) if plan.topology.link_name(i) in names}
    if "plan" not in results.record:  # release 1 stored no events, and cut only paths
        events = (event for line in results.settings["timelines"] for event in line["events"])
        paths = (plan.paths[number - 1] for event in events for number in event["cut"])
        links = {path.middle for path in paths}
    yield "network", drawing.picture(plan, links, narrow=True)
    for number, rival in enumerate(results.record.get("own_plans", ()), 2):
        own = stored_plan.load(results, rival) or plan
        yield f"network-{number}", drawing.picture(own, links, narrow=True)


def _save(name: str, figure: Figure, results: Results) -> str:
    """Write a figure as PDF and SVG, and return the SVG as a data address."""
    for kind in ("pdf", "svg"):
        figure.savefig(file := BytesIO(), format=kind)
        results.write(f"{name}.{kind}", file.getvalue())
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"

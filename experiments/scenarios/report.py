"""Writes an experiment's figures, and a report that holds everything in one file."""

import base64
import json
from io import BytesIO
from pathlib import Path

import jinja2
from matplotlib import rc_context
from matplotlib.figure import Figure

from nps2.experiments.drawing import plan as drawing
from nps2.experiments.drawing.files import STYLE
from nps2.experiments.scenarios import summary
from nps2.experiments.scenarios.experiment import Experiment
from nps2.experiments.scenarios.figures import figures
from nps2.experiments.scenarios.results import Results

TEMPLATE = Path(__file__).with_name("report.html")


def write(experiment: Experiment, results: Results) -> None:
    scenario, trials = experiment.scenario, results.trials
    with rc_context(STYLE):
        pictures = {
            name: _save(name, figure, results) for name, figure in figures(scenario, trials)
        }
        network = _save("network", drawing.picture(experiment.setups[-1].plan), results)
    template = jinja2.Template(
        TEMPLATE.read_text(), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = template.render(
        scenario=scenario,
        trials=len(trials),
        cases=summary.cases(trials),
        metrics=summary.measured(trials),
        estimate=summary.Estimate.of,
        pictures=pictures,
        network=network,
        machine=results.record["machine"],
        settings=json.dumps(scenario.model_dump(mode="json", exclude_unset=True), indent=1),
    )
    results.write("report.html", page.encode())


def _save(name: str, figure: Figure, results: Results) -> str:
    """Write a figure as PDF and SVG, and return the SVG as a data address."""
    for kind in ("pdf", "svg"):
        figure.savefig(file := BytesIO(), format=kind)
        results.write(f"{name}.{kind}", file.getvalue())
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"

"""nps2 experiment"""

import argparse
import sys
from pathlib import Path

from rich.progress import MofNCompleteColumn, Progress

from nps2 import display
from nps2.experiments.scenarios import experiment, report, runner, summary
from nps2.experiments.scenarios.results import Results
from nps2.plugin.system.doctor import require_program
from nps2.plugin.system.isolation import isolate


def configure(parser: argparse.ArgumentParser) -> None:
    bundled = ", ".join(sorted(file.stem for file in experiment.BUNDLED.iterdir()))
    parser.add_argument("scenario", metavar="SCENARIO", help=f"a TOML file, or one of: {bundled}")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="new, or to resume")
    parser.add_argument("--capture", action="store_true", help="keep each trial's frames")


def run(options: argparse.Namespace) -> None:
    planned = experiment.load(options.scenario)
    if options.capture:
        require_program("dumpcap", "wireshark-common")
    isolate()
    results, console = Results(options.out, planned), display.console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    try:
        # Redrawn only between trials, so that drawing takes no time from them.
        with Progress(*columns, console=console, auto_refresh=False) as progress:
            task = progress.add_task("", total=planned.trials, completed=len(results.trials))
            for result in runner.run(planned, results, options.capture):
                progress.update(task, description=result.protection, advance=1, refresh=True)
                if not console.is_terminal:
                    console.print(f"{result.trial}/{planned.trials} {result.protection}")
    finally:
        if len(results.trials) < planned.trials:
            kept = f"{len(results.trials)} of {planned.trials} trials are kept in {options.out}."
            print(kept, "The same command resumes.", file=sys.stderr)
    report.write(planned, results)
    _print(results)


def _print(results: Results) -> None:
    metrics = list(summary.measured(results.trials).items())[:4]
    table = display.table("case", "protection", *(f">{name}" for _, name in metrics))
    for case, protections in summary.cases(results.trials).items():
        for protection, trials in protections.items():
            estimates = (str(summary.Estimate.of(trials, key) or "–") for key, _ in metrics)
            table.add_row(case, protection, *estimates)
    display.console().print(table, f"\nThe report: {results.directory / 'report.html'}")

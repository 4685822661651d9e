"""nps2 report"""

import argparse
from pathlib import Path

from nps2 import display
from nps2.experiments.reports import page, summary
from nps2.experiments.scenarios.results import Results

LAST_WORDS = 12  # lines of a failed rival's log


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="an experiment's results")


def run(options: argparse.Namespace) -> None:
    results = Results.read(options.directory)
    results.write_tables()
    show(results)


def show(results: Results) -> None:
    """Write the figures and the report, and print the gist."""
    page.write(results)
    console, metrics = display.console(), list(summary.measured(results.results).items())[:4]
    table = display.table("case", "protection", *(f">{name}" for _, name in metrics))
    for case, protections in summary.cases(results.results).items():
        for protection, trials in protections.items():
            estimates = (str(summary.Estimate.of(trials, key) or "–") for key, _ in metrics)
            table.add_row(case, protection, *estimates)
    console.print(table)
    for failure in summary.failures(results):
        console.print(f"\n{failure.title}")
        if lines := [f"  {line}" for line in failure.log.splitlines()[-LAST_WORDS:]]:
            console.print(f"The end of its log, {failure.file}:", *lines, sep="\n")
    console.print(f"\nThe report: {results.directory / 'report.html'}")

"""An experiment's folder. results.json is the record; everything else is made from it."""

import csv
import fcntl
import io
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nps2.errors import Error, InputError
from nps2.experiments.lab import machine
from nps2.experiments.scenarios.experiment import Experiment
from nps2.files import hand_over, make_directory

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """One trial. What its traffic doesn't measure is None."""

    trial: int
    protection: str
    timeline: str
    repeat: int
    topology: str
    source: str
    sink: str
    paths: int
    failures: int
    sent: int | None = None
    lost: int | None = None
    duplicated: int | None = None
    reordered: int | None = None
    corrupt: int | None = None
    longest_gap_ms: float | None = None
    latency_ms: float | None = None
    latency_p99_ms: float | None = None
    link_bytes_per_byte: float | None = None
    tcp_mbit: float | None = None
    capacity: float | None = None
    recovered: int | None = None
    flow_changes: int | None = None
    source_mbit: list[float] = field(default_factory=list)
    sweep: dict[str, Any] = field(default_factory=dict)


class Results:
    """Opens a new folder, or this same experiment's own to go on with it."""

    def __init__(self, directory: Path, experiment: Experiment) -> None:
        self.directory = directory
        self._file = directory / "results.json"
        try:
            make_directory(directory)
            fcntl.flock(os.open(directory, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Error(f"Another experiment is running in {directory}.") from None
        except OSError as error:
            raise InputError(f"Can't use {directory}: {error.strerror}.") from None
        self.record: dict[str, Any] = {
            "version": FORMAT_VERSION,
            "fingerprint": experiment.fingerprint,
            "links": experiment.links,
            "settings": experiment.scenario.model_dump(mode="json", exclude={"group": {"scheme"}}),
            "machine": machine.describe(),
        }
        self.trials: list[Result] = []
        if any(not file.name.endswith(".partial") for file in directory.iterdir()):
            self._resume()
        self._save()

    def add(self, result: Result) -> None:
        self.trials.append(result)
        self._save()

    def write(self, name: str, content: bytes) -> None:
        """Replace a file in one step, so that an interruption leaves the old one whole."""
        partial = self.directory / f"{name}.partial"
        try:
            partial.write_bytes(content)
            hand_over(partial)
            partial.replace(self.directory / name)
        except OSError as error:
            raise Error(f"Can't write {self.directory / name}: {error.strerror}.") from None

    def _resume(self) -> None:
        try:
            stored = json.loads(self._file.read_bytes())
            same = all(stored[key] == self.record[key] for key in ("version", "fingerprint"))
            same &= stored.get("links", self.record["links"]) == self.record["links"]
            self.trials = [Result(**trial) for trial in stored.pop("trials")] if same else []
        except (OSError, ValueError, KeyError, TypeError):
            same = False
        if not same:
            raise InputError(
                f"{self.directory} holds other files or another run. Name a new folder."
            )
        self.record = stored

    def _save(self) -> None:
        trials = [asdict(trial) for trial in self.trials]
        self.write(self._file.name, json.dumps(self.record | {"trials": trials}, indent=1).encode())
        rows = [{k: v for k, v in t.items() if k != "sweep"} | t["sweep"] for t in trials]
        if rows:
            text = io.StringIO()
            writer = csv.writer(text)
            writer.writerows([list(rows[0]), *(map(_cell, row.values()) for row in rows)])
            self.write("trials.csv", text.getvalue().encode())


def _cell(value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list):
        value = " ".join(str(_cell(item)) for item in value)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value

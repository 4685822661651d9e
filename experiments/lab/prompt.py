"""Mininet's prompt, with commands to cut, heal and inspect the protected paths."""

import argparse
import json
import os
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NoReturn

from mininet import log
from mininet.cli import CLI

from nps2 import display, flags
from nps2.errors import Error, InputError, plural
from nps2.experiments.lab.lab import AGENT_HOSTS, Lab
from nps2.experiments.traffic.streams import Iperf
from nps2.plugin.faults.impairments import Impairment
from nps2.plugin.status import Status
from nps2.settings import End
from nps2.status import AgentStatus

BETWEEN_CLIENTS = ("pingall", "pingallfull", "pingpair", "pingpairfull", "iperfudp")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Try `help {self.prog}`.")


class Prompt(CLI):  # type: ignore[misc]
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        # Mininet passes its input on to a running command, which would eat piped commands.
        quiet, self._never_written = os.pipe()
        super().__init__(lab.net, stdin=sys.stdin if sys.stdin.isatty() else os.fdopen(quiet))
        self.locals["lab"] = lab
        for handler in log.lg.handlers:
            handler.setStream(sys.stdout)

    def run(self) -> None:
        """Mininet's constructor calls this. Here the caller chooses how to run."""

    def interact(self) -> None:
        if sys.stdin.isatty():
            super().run()
        else:
            self.run_script(sys.stdin.read(), "standard input")

    def run_script(self, script: str, origin: str) -> None:
        """Run each line, and stop at the first mistake."""
        for number, line in enumerate(script.splitlines(), 1):
            try:
                if self._execute(self.precmd(line)):
                    return
            except Error as error:
                raise type(error)(f"{origin}, line {number}: {error}") from None

    def onecmd(self, line: str) -> Any:
        try:
            return self._execute(line)
        except Error as error:
            print(error)
            return False

    def _execute(self, line: str) -> Any:
        try:
            if line.strip() in BETWEEN_CLIENTS:
                return self._between_clients(line)
            return super().onecmd(line)
        except (Error, BrokenPipeError):
            raise
        except Exception as error:  # one of Mininet's commands: no reason to lose the lab
            raise Error(f"`{line.strip()}` failed: {type(error).__name__}: {error}") from None

    def _between_clients(self, line: str) -> None:
        """Only srcI and dstI can reach each other, so Mininet is shown one pair at a time."""
        hosts = self.mn.hosts
        try:
            for pair in self.lab.clients():
                self.mn.hosts = list(pair)
                super().onecmd(line)
        finally:
            self.mn.hosts = hosts

    def do_iperf(self, line: str) -> None:
        """iperf [HOST HOST]: TCP goodput, by default from src1 to dst1."""
        # Mininet's own waits for ever on the output of iperf 2.1.
        names = line.split() or ["src1", "dst1"]
        if len(names) != 2 or not all(name in self.mn and self.mn[name].IP() for name in names):
            raise InputError("Use: iperf [HOST HOST], as in: iperf src1 dst1")
        goodput = Iperf(self.mn[names[0]], self.mn[names[1]], 3).goodput()
        print(f"{names[0]} to {names[1]}: {goodput:.1f} Mbit/s", flush=True)

    def do_link(self, line: str) -> None:
        """link NODE NODE up|down: bring the links between two nodes up or down."""
        match line.split():
            case [a, b, "up" | "down"] if a in self.mn and b in self.mn:
                if not self.mn.linksBetween(self.mn[a], self.mn[b]):
                    raise InputError(f"There is no link between {a} and {b}.")
                super().do_link(line)
            case _:
                raise InputError("Use: link NODE NODE up|down. `nodes` lists the names.")

    def default(self, line: str) -> None:
        if self.parseline(line)[0] not in self.mn:
            raise InputError(f"There is no command or node {line.split()[0]!r}. Try `help`.")
        super().default(line)

    def do_cut(self, line: str) -> None:
        """cut [--silent] PATH...: take down a link in the middle of each path.
        With --silent it drops all frames and keeps its carrier."""
        words = line.split()
        paths = _numbers([word for word in words if word != "--silent"])
        if not paths:
            raise InputError("Name the paths to cut, as in: cut 1 2")
        self.lab.cut(paths, silent="--silent" in words)
        self._settle(paths, up=False)

    def do_impair(self, line: str) -> None:
        """impair PATH... [--delay MS] [--jitter MS] [--loss P] [--duplicate P] [--damage P]
        [--rate MBIT] [--one-way]: spoil a link in the middle of each path, until `heal`.
        P is a share from 0 to 1. --one-way spares the direction from sink to source."""
        parser = _Parser(prog="impair", add_help=False)
        parser.add_argument("paths", nargs="+", type=int)
        parser.add_argument("--one-way", action="store_true")
        flags.add(parser, Impairment)
        options = parser.parse_args(line.split())
        self.lab.impair(options.paths, flags.read(options, Impairment), options.one_way)

    def do_heal(self, line: str) -> None:
        """heal [PATH...]: mend every link of these paths, or of all paths."""
        paths = _numbers(line.split())
        self.lab.heal(paths)
        self._settle(paths or list(range(1, len(self.lab.plan.paths) + 1)), up=True)

    def do_restart(self, line: str) -> None:
        """restart distributor|collector|controller: kill it with SIGKILL, and start it again."""
        self.lab.restart(line.strip())
        with suppress(Error):  # `status` will say why
            self.lab.agents.wait_ready(timeout=2)

    def do_status(self, line: str) -> None:
        """status [--json]: the paths, the margin left, and what was recovered or lost."""
        if line.strip() not in ("", "--json"):
            raise InputError("Use: status [--json]")
        status = self.lab.status()
        if line.strip():
            print(json.dumps(asdict(status)), flush=True)
        else:
            _print_status(self.lab, status)

    def _settle(self, paths: list[int], up: bool) -> None:
        """Give the agents time to notice, so that a `status` on the next line is current."""
        with suppress(Error):
            self.lab.wait_for(paths, up, timeout=2)


def _numbers(words: list[str]) -> list[int]:
    for word in words:
        if not word.isdecimal():
            raise InputError(f"{word!r} is not a path's number.")
    return [int(word) for word in words]


def describe(lab: Lab) -> str:
    group, notes = lab.group, "".join(f"\nNote: {note}" for note in lab.plan.topology.notes)
    return (
        f"{group.scheme.upper()} on {len(lab.plan.paths)} {group.disjoint}-disjoint paths of "
        f"{lab.plan.topology.name}, against {plural(group.failures, 'failure')}{notes}"
    )


def verdict(status: Status) -> str:
    if status.problem:
        return status.problem
    if status.exceeded:
        return f"Protection exceeded by {plural(-status.margin, 'path')}: packets can be lost."
    return f"Protected. Margin: {plural(status.margin, 'more failure')} can be survived."


def _print_status(lab: Lab, status: Status) -> None:
    table = display.table(">path", "state", ">data", ">parity", ">recovered", ">lag ms", "route")
    for path, seen in zip(status.paths, status.agents[End.SINK].paths, strict=False):
        figures = (f"{n:,}" for n in (seen.data, seen.parity, seen.recovered))
        route = " – ".join(path.route)
        table.add_row(str(path.path), path.state, *figures, f"{seen.lag_ms:.1f}", route)
    console = display.console()
    console.print(describe(lab), verdict(status), "", table, "", sep="\n")
    for end in (End.SINK, End.SOURCE):
        console.print(f"At the {AGENT_HOSTS[end]}: {_summary(status.agents[end])}")
    if status.shared:
        console.print(f"Shared, so not protected: {'; '.join(status.shared)}.")


def _summary(agent: AgentStatus) -> str:
    counters = agent.counters

    def reasons(counts: dict[Any, int]) -> str:
        return ", ".join(f"{key.replace('_', ' ')} {n:,}" for key, n in counts.items() if n)

    parts = [f"{counters.frames_delivered:,} frames delivered, {counters.frames_lost:,} lost"]
    if counters.symbols_recovered:
        parts += [
            f"{counters.symbols_recovered:,} symbols recovered ({reasons(counters.recovered)})"
        ]
    if counters.frames_shed:
        parts += [f"{counters.frames_shed:,} outgoing frames shed"]
    if any(counters.dropped.values()):
        parts += [f"dropped ({reasons(counters.dropped)})"]
    parts += [f"skew {agent.skew_ms:.1f} ms, gives up after {agent.give_up_ms:.0f} ms"]
    return "; ".join(parts) + "."

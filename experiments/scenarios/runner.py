"""Runs an experiment's trials. Each kind of traffic gets the trial's timeline to itself."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from nps2.controller.planning.planner import again
from nps2.experiments.lab.lab import AGENT_HOSTS, Lab
from nps2.experiments.scenarios.experiment import Experiment, Setup, Trial
from nps2.experiments.scenarios.results import Result, Results
from nps2.experiments.traffic.capture import DISSECTOR, Capture
from nps2.experiments.traffic.streams import TcpStream, UdpStream
from nps2.files import make_directory
from nps2.plugin.system.processes import wait_until
from nps2.settings import End


def run(experiment: Experiment, results: Results, capture: bool = False) -> Iterator[Result]:
    """Run the trials that are not yet in `results`, storing and yielding each."""
    done = {result.trial for result in results.trials}
    captures = results.directory / "captures" if capture else None
    if captures:
        make_directory(captures)
        results.write(f"captures/{DISSECTOR.name}", DISSECTOR.read_bytes())
    for setup in experiment.setups:
        if not (trials := [trial for trial in setup.trials if trial.number not in done]):
            continue
        baseline = setup.protection.baseline
        if "links" not in results.record:
            setup = _as_in_release_1(setup)
        group, plan = setup.own()
        with Lab(setup.scenario.network, group, baseline, plan) as lab:
            if baseline:
                lab.agents.stop()  # a baseline has the machine to itself
                wait_until(lambda: not lab.controller.status().groups, "The agents' rules stay.")
            for trial in trials:
                results.add(result := _Run(lab, setup, trial).measure(captures))
                yield result


def _as_in_release_1(setup: Setup) -> Setup:
    """A run that it began goes on without the links' own rates and delays."""
    plan = setup.plan
    links = tuple(replace(link, mbit=None, ms=None) for link in plan.topology.links)
    bare = replace(plan, topology=replace(plan.topology, links=links))
    return replace(setup, plan=again(bare, len(plan.paths)))


class _Run:
    def __init__(self, lab: Lab, setup: Setup, trial: Trial) -> None:
        self._lab, self._setup, self._trial = lab, setup, trial
        self._traffic = setup.scenario.traffic
        self._coded = not setup.protection.baseline
        self._hosts = lab.clients() if self._coded else [lab.plain_hosts()]

    def measure(self, captures: Path | None) -> Result:
        lab, plan, trial = self._lab, self._setup.plan, self._trial
        kinds = {"udp": self._udp, "tcp": self._tcp}
        measured: dict[str, Any] = {}
        for kind in reversed(self._traffic.kinds):  # where both measure a thing, the first counts
            self._settle()
            tables, before = lab.flow_tables(), self._symbols()
            with ExitStack() as stack:
                if captures:
                    host = lab.net[AGENT_HOSTS[End.SINK]] if self._coded else self._hosts[0][1]
                    stack.enter_context(Capture(host, captures / f"{trial.number}-{kind}.pcapng"))
                measured |= kinds[kind]()
            measured["flow_changes"] = tables.changes()
            if self._coded:
                data, parity, recovered = (
                    a - b for a, b in zip(self._symbols(), before, strict=True)
                )
                measured["recovered"] = recovered
                if not trial.timeline.events:  # a cut takes frames out of the count
                    measured["capacity"] = data / max(1, data + parity)
        names = plan.topology.names
        return Result(
            trial=trial.number,
            protection=self._setup.protection,
            timeline=trial.timeline.name,
            repeat=trial.repeat,
            topology=plan.topology.name,
            source=" / ".join(names[node] for node in dict.fromkeys(plan.sources)),
            sink=" / ".join(names[node] for node in dict.fromkeys(plan.sinks)),
            paths=len(plan.paths),
            failures=lab.group.failures,
            sweep=self._setup.point,
            **measured,
        )

    def _udp(self) -> dict[str, Any]:
        traffic, before = self._traffic, self._lab.bytes_carried()
        job = traffic.seconds, traffic.rate / len(self._hosts), traffic.sizes, self._trial.seed
        with ExitStack() as stack:
            streams = [
                stack.enter_context(UdpStream(source, sink, *job)) for source, sink in self._hosts
            ]
            self._play()
            figures = [stream.wait() for stream in streams]
        delivered = sum(f.bytes for f in figures)
        carried = self._lab.bytes_carried() - before
        medians = [f.latency_ms for f in figures if f.latency_ms is not None]
        counts = ("sent", "lost", "duplicated", "reordered", "corrupt")
        return {
            **{name: sum(getattr(f, name) for f in figures) for name in counts},
            "longest_gap_ms": max(f.longest_gap_ms for f in figures),
            "latency_ms": fmean(medians) if medians else None,
            "latency_p99_ms": max(f.latency_p99_ms or 0 for f in figures) if medians else None,
            "link_bytes_per_byte": carried / delivered if delivered else None,
        }

    def _tcp(self) -> dict[str, Any]:
        streams = [TcpStream(source, sink, self._traffic.seconds) for source, sink in self._hosts]
        self._play()
        goodputs = [stream.goodput() for stream in streams]
        return {"tcp_mbit": sum(goodputs), "source_mbit": goodputs}

    def _play(self) -> None:
        links, start = self._lab.protection.links, time.monotonic()
        middles = [self._lab.links[path.links[path.hops // 2]] for path in self._setup.plan.paths]
        for event in sorted(self._trial.timeline.events, key=lambda event: event.at):
            time.sleep(max(0, start + event.at - time.monotonic()))
            links.heal(middles[path - 1] for path in event.heal)
            links.cut((middles[path - 1] for path in event.cut), event.silent)

    def _settle(self) -> None:
        """Heal everything, and wait until traffic flows as it did at first."""
        lab = self._lab
        lab.heal()
        if lab.plain:
            lab.plain.wait_ready()
        else:
            lab.agents.wait_for(range(1, len(lab.plan.paths) + 1), up=True)
        wait_until(self._is_clear, "The network doesn't recover between trials.")

    def _is_clear(self) -> bool:
        """Whether packets pass, and so whether all that was queued before them has gone."""
        with UdpStream(*self._hosts[0], seconds=0.1, rate=50, sizes=(18, 18)) as stream:
            return stream.wait().lost == 0

    def _symbols(self) -> tuple[int, int, int]:
        """Data and parity frames off the wire at the collector, and symbols that it rebuilt."""
        paths = self._lab.agents.status_of(End.SINK).paths if self._coded else ()
        return (
            sum(p.data for p in paths),
            sum(p.parity for p in paths),
            sum(p.recovered for p in paths),
        )

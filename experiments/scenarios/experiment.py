"""A scenario, checked and laid out as trials."""

import hashlib
import random
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from nps2.controller.planning.planner import copying
from nps2.controller.planning.plans import Plan
from nps2.controller.settings import Framework
from nps2.errors import Error, InputError
from nps2.experiments.scenarios.scenario import Contender, Point, Scenario, Timeline
from nps2.files import read_toml
from nps2.schedule import Scheme, check_path
from nps2.settings import Decode, Group
from nps2.topologies.readers import jsons

BUNDLED = Path(__file__).with_name("bundled")
MAX_TRIALS = 100_000


@dataclass(frozen=True)
class Trial:
    number: int
    timeline: Timeline
    repeat: int
    seed: int


@dataclass(frozen=True)
class Setup:
    """The trials that share a lab: those of one protection at one point of the sweep."""

    point: Point
    protection: Contender
    scenario: Scenario  # at that point
    plan: Plan  # whose paths the timelines name, whatever the protection
    trials: tuple[Trial, ...]

    def own(self) -> tuple[Group, Plan]:
        """What this protection runs with."""
        plan, group = self.plan, Group.parse(self.scenario.group.model_dump())
        if self.protection is not Contender.NPS2_I:
            group = group.but(scheme=Scheme.NPS2_II, protection=(), moving=False)
        if self.protection is Contender.DUPLICATE:
            # With one working path each parity is a copy, and the first to arrive is passed on.
            return group.but(paths=None, route=(), reprotect=None, decode=Decode.EAGER), copying(
                plan
            )
        if self.protection.baseline:
            return group.but(reprotect=None), plan
        group = group.but(scheme=self.protection)
        per_path = self.scenario.traffic.sources == "per-path"
        own_paths = group.coded(len(plan.paths), plan.needed).schedule().connections
        return group.but(connections=own_paths if per_path else 1), plan


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    setups: tuple[Setup, ...]
    fingerprint: str  # of the settings and the networks, to tell one run from another
    links: str  # of the links' own rates and delays, which release 1 left out

    @property
    def trials(self) -> int:
        return sum(len(setup.trials) for setup in self.setups)


def load(name: str) -> Experiment:
    """Read a file or a bundled scenario, and find every mistake in it."""
    bundled = {file.stem: file for file in sorted(BUNDLED.iterdir())}
    path = Path(name) if Path(name).is_file() else bundled.get(name)
    if path is None:
        raise InputError(
            f"There is no scenario file {name!r}. The bundled ones: {', '.join(bundled)}."
        )
    values = {"title": path.stem} | read_toml(path)
    try:
        scenario = Scenario.parse(values)
        setups = tuple(_setups(scenario, path.parent))
    except InputError as error:
        raise InputError("\n".join(f"{name}: {line}" for line in str(error).splitlines())) from None
    networks = "".join(jsons.write(setup.plan.topology) for setup in setups)
    digest = hashlib.sha256((scenario.model_dump_json(exclude_unset=True) + networks).encode())
    for setup in setups:
        digest.update(repr(setup.plan.risks).encode() * bool(setup.plan.risks))
    own = [(link.mbit, link.ms) for setup in setups for link in setup.plan.topology.links]
    return Experiment(
        scenario, setups, digest.hexdigest(), hashlib.sha256(repr(own).encode()).hexdigest()
    )


def _setups(whole: Scenario, directory: Path) -> Iterator[Setup]:
    chance, number = random.Random(whole.seed), 0
    for point in whole.points():
        scenario = whole.at(point)
        plan = _plan(scenario, directory)
        _check_timelines(scenario, plan)
        # Each protection meets the same packet sizes in the same repeat.
        seeds = [chance.getrandbits(32) for _ in range(whole.repeats)]
        for protection in whole.protections:
            cases = product(enumerate(seeds, 1), whole.timelines)
            trials = tuple(
                Trial(number := number + 1, timeline, repeat, seed)
                for (repeat, seed), timeline in cases
            )
            if number > MAX_TRIALS:
                raise InputError(f"sweep: it makes more trials than the limit of {MAX_TRIALS:,}.")
            yield Setup(point, protection, scenario, plan, trials)


def _plan(scenario: Scenario, directory: Path) -> Plan:
    network = scenario.network
    file = re.sub(r"(\.py):.*", r"\1", network.topology or "")  # without a --custom file's choice
    if network.topology and (directory / file).is_file():
        network = network.but(topology=str(directory / network.topology))
    group = scenario.group
    if isinstance(group.risks, str) and (directory / group.risks).is_file():
        group = group.but(risks=str(directory / group.risks))
    try:
        plan = network.plan(group)
        network.delays(plan.topology)
        Framework.choose(network.controller)
    except Error as error:
        raise InputError(f"network: {error}") from None
    several_ends = len({path.ends for path in plan.paths}) > 1
    if several_ends and any(protection.baseline for protection in scenario.protections):
        raise InputError("protections: the baselines need one source and one sink, not sets.")
    return plan


def _check_timelines(scenario: Scenario, plan: Plan) -> None:
    for t, timeline in enumerate(scenario.timelines, 1):
        for e, event in enumerate(timeline.events, 1):
            key = f"timelines[{t}].events[{e}]"
            if event.at >= scenario.traffic.seconds:
                raise InputError(f"{key}.at: the traffic ends at {scenario.traffic.seconds:g} s.")
            for name, paths in (("cut", event.cut), ("heal", event.heal)):
                try:
                    for path in paths:
                        check_path(path, len(plan.paths))
                except InputError as error:
                    raise InputError(f"{key}.{name}: {error}") from None

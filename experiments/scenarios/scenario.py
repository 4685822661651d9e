"""What a scenario file may say."""

from collections.abc import Iterator
from enum import StrEnum
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from nps2.experiments.lab.settings import Network
from nps2.experiments.rivals import Baseline
from nps2.experiments.traffic.streams import MIXED_SIZES
from nps2.schedule import Scheme
from nps2.settings import Group, Settings

PayloadSize = Annotated[int, Field(ge=MIXED_SIZES[0], le=MIXED_SIZES[1])]
Point = dict[str, Any]  # a value for each swept key

_FIXED = {
    "group.scheme": "a scenario sets this through protections",
    "group.connections": "a scenario sets this through traffic.sources",
}


class Contender(StrEnum):
    NONE = Baseline.NONE
    REROUTE = Baseline.REROUTE
    FAST_FAILOVER = Baseline.FAST_FAILOVER
    FAST_FAILOVER_BFD = Baseline.FAST_FAILOVER_BFD
    DUPLICATE = "duplicate"
    NPS2_I = Scheme.NPS2_I
    NPS2_II = Scheme.NPS2_II

    @property
    def baseline(self) -> Baseline | None:
        """What carries the traffic, if the agents don't."""
        return Baseline(self) if self.value in map(str, Baseline) else None


class ScenarioGroup(Group):
    """Each protection sets the scheme. NPS2-I's own settings are allowed, and apply to it alone."""

    scheme: Scheme = Scheme.NPS2_I


class Traffic(Settings):
    kinds: tuple[Literal["udp", "tcp"], ...] = Field(("udp",), min_length=1)
    seconds: float = Field(2, ge=0.1, le=3600)
    rate: float = Field(5000, ge=1, le=100_000)  # UDP packets a second, from all sources together
    sizes: tuple[PayloadSize, PayloadSize] = MIXED_SIZES
    sources: Literal["one", "per-path"] = "one"

    @field_validator("sizes")
    @classmethod
    def _ascending(cls, sizes: tuple[int, int]) -> tuple[int, int]:
        return min(sizes), max(sizes)


class Event(Settings):
    at: float = Field(ge=0)  # seconds after the traffic starts
    cut: tuple[int, ...] = ()
    silent: bool = False
    heal: tuple[int, ...] = ()

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.cut or self.heal):
            raise ValueError("an event needs paths to cut or heal, as in cut = [1, 2].")
        return self


class Timeline(Settings):
    name: str
    events: tuple[Event, ...] = ()


class Scenario(Settings):
    title: str = ""
    description: str = ""
    protections: tuple[Contender, ...] = Field((Contender.NPS2_II,), min_length=1)
    repeats: int = Field(3, ge=1, le=1000)
    seed: int = 0
    network: Network = Network()
    group: ScenarioGroup = ScenarioGroup()
    traffic: Traffic = Traffic()
    timelines: tuple[Timeline, ...] = Field((Timeline(name="no cut"),), min_length=1)
    sweep: dict[str, tuple[Any, ...]] = Field(default_factory=dict)

    @field_validator("sweep", mode="before")
    @classmethod
    def _dotted(cls, sweep: object) -> object:
        """TOML reads `group.paths = […]` as a table within a table."""
        if not isinstance(sweep, dict):
            return sweep
        flat: dict[str, object] = {}
        for key, value in sweep.items():
            flat |= (
                {f"{key}.{k}": v for k, v in value.items()}
                if isinstance(value, dict)
                else {key: value}
            )
        return flat

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [timeline.name for timeline in self.timelines]
        for key, values in ("protections", self.protections), ("timelines", names), *self._swept():
            if not values or any(values.count(value) > 1 for value in values):
                raise ValueError(f"{key}: there must be at least one, and none twice.")
        for key in self.sweep:
            if key.partition(".")[0] not in ("network", "group", "traffic") or "." not in key:
                raise ValueError(
                    f"sweep.{key}: name a key of network, group or traffic, as group.paths."
                )
        given = {*self.sweep, *(f"group.{key}" for key in self.group.model_fields_set)}
        for key, reason in _FIXED.items():
            if key in given:
                raise ValueError(f"{key}: {reason}.")
        return self

    def _swept(self) -> list[tuple[str, tuple[Any, ...]]]:
        return [(f"sweep.{key}", values) for key, values in self.sweep.items()]

    def points(self) -> Iterator[Point]:
        for values in product(*self.sweep.values()):
            yield dict(zip(self.sweep, values, strict=True))

    def at(self, point: Point) -> "Scenario":
        values = self.model_dump(exclude_unset=True, exclude={"sweep"})
        for key, value in point.items():
            table, _, name = key.partition(".")
            values.setdefault(table, {})[name] = value
        return Scenario.parse(values, "sweep" * bool(point))

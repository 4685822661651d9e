"""Validated settings. The same types serve the command line, files and the API."""

import difflib
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from nps2.errors import InputError
from nps2.schedule import Schedule, Scheme

MAX_PATHS = 64  # sets of paths travel as 64-bit masks


class End(StrEnum):
    """Which agent of a group. Each is distributor one way and collector the other."""

    SOURCE = "source"
    SINK = "sink"

    @property
    def other(self) -> "End":
        return End.SINK if self is End.SOURCE else End.SOURCE


class Decode(StrEnum):
    AUTO = "auto"
    EVENT = "event"
    EAGER = "eager"


class Disjoint(StrEnum):
    LINK = "link"
    NODE = "node"


class Weight(StrEnum):
    HOPS = "hops"
    KM = "km"
    DELAY = "delay"


class Settings(BaseModel):
    """Frozen, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def parse(cls, values: Mapping[str, Any], origin: str = "") -> Self:
        """Validate `values`. An error names each wrong key, after `origin` if one is given."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problems = [cls._explain(problem) for problem in error.errors()]
            prefix = f"{origin}: " if origin else ""
            raise InputError("\n".join(prefix + problem for problem in problems)) from None

    def but(self, **changes: Any) -> Self:
        return self.parse(self.model_dump(exclude_unset=True) | changes)

    def flags(self) -> list[str]:
        """The command-line flags that give these settings."""
        flags = []
        for name, value in self.model_dump(mode="json", exclude_defaults=True).items():
            values = value if isinstance(value, list) else [value]
            flags += [self.flag(name) + ("" if v is True else f"={v}") for v in values]
        return flags

    @classmethod
    def flag(cls, name: str) -> str:
        """A setting's flag. That of a list is repeated, so its `title` may give the singular."""
        return "--" + (cls.model_fields[name].title or name).replace("_", "-")

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        where = problem["loc"]
        key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in where).lstrip(".")
        if problem["type"] == "extra_forbidden":
            near = difflib.get_close_matches(str(where[-1]), cls._keys(), n=1)
            hint = f" Did you mean {near[0]}?" if near and near[0] != where[-1] else ""
            return f"{key}: there is no such setting.{hint}"
        if problem["type"] == "missing":
            return f"{key}: this setting is required."
        if problem["type"] == "value_error":
            return f"{key}: " * bool(key) + str(problem["ctx"]["error"])
        wanted = problem["msg"].removeprefix("Input ")
        return f"{key}: {wanted[0].lower()}{wanted[1:]}, not {problem['input']!r}."

    @classmethod
    def _keys(cls) -> list[str]:
        schema = cls.model_json_schema()
        tables = [schema, *schema.get("$defs", {}).values()]
        return [key for table in tables for key in table.get("properties", ())]


class Group(Settings):
    """A protection group: two agents, the paths between them, and how they code."""

    id: int = Field(1, ge=1, le=0xFFFF, title="group", description="number of the protection group")
    paths: int | None = Field(
        None, ge=1, le=MAX_PATHS, description="number of disjoint paths (default: all there are)"
    )
    failures: int = Field(2, ge=0, lt=MAX_PATHS, description="how many paths may fail at once")
    disjoint: Disjoint = Field(Disjoint.LINK, description="what the paths must not share")
    weight: Weight = Field(Weight.HOPS, description="the cost to minimise")
    scheme: Scheme = Field(Scheme.NPS2_II, description="fixed or rotating protection paths")
    protection: tuple[int, ...] = Field(
        (), description="NPS2-I's protection paths (default: the last ones)"
    )
    moving: bool = Field(False, description="move NPS2-I's protection paths after each session")
    connections: int = Field(1, ge=1, le=MAX_PATHS, description="number of connections")
    decode: Decode = Field(Decode.AUTO, description="what makes the collector decode")
    rate: float | None = Field(
        None, ge=0.1, le=100_000, description="rate of each path in Mbit/s (default: unlimited)"
    )
    window: int = Field(64, ge=4, le=256, description="rounds that may queue in the network")
    mtu: int = Field(1500, ge=576, le=9000, description="MTU of the paths")

    @model_validator(mode="after")
    def _has_schedule(self) -> Self:
        self.schedule()
        return self

    def fits(self, paths: int) -> bool:
        """Whether the group can run on so many paths."""
        enough = paths > self.failures and paths >= max(self.protection, default=0)
        return enough and self.paths in (None, paths)

    def schedule(self) -> Schedule:
        """The group's schedule, over the most paths possible while their number is open."""
        paths = self.paths or MAX_PATHS
        return Schedule(self.scheme, paths, self.failures, self.protection, self.moving)

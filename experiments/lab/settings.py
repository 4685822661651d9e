"""Which network to emulate, and how."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from nps2.controller.planning.planner import Plan
from nps2.controller.planning.sites import Sites
from nps2.controller.settings import Framework
from nps2.errors import InputError, plural
from nps2.settings import Group
from nps2.topologies import Topology
from nps2.topologies.graph import MS_PER_KM

MAX_SWITCHES = 100  # one process runs them all, and each slows the others


class Network(Sites):
    delay: Annotated[float, Field(ge=0, le=1000)] | Literal["distance"] = Field(
        0.0, description="each link's delay in ms, or `distance` for 5 µs a km, instead of its own"
    )
    controller: Framework | None = Field(
        None, description="what runs the app (default: Ryu if installed)"
    )
    bfd_ms: int = Field(10, ge=1, le=500, description="the interval of a baseline that has BFD")

    @field_validator("delay", mode="wrap")
    @classmethod
    def _is_delay(cls, delay: object, validate: ValidatorFunctionWrapHandler) -> object:
        try:
            return validate(delay)
        except ValueError:
            raise ValueError(f"should be 0 to 1000 ms, or 'distance', not {delay!r}.") from None

    def plan(self, group: Group) -> Plan:
        """On what is worth emulating: no other hosts, and of a large network only the paths."""
        found = _from_switches(super().plan(group))
        topology, keep = found.topology, {node for path in found.paths for node in path.nodes}
        if len(topology.nodes) <= MAX_SWITCHES:
            keep |= {node.id for node in topology.nodes if not node.is_host}
        if len(keep) == len(topology.nodes):
            return found
        notes = (*topology.notes, f"The lab has {len(keep)} of the {len(topology.nodes)} nodes.")
        sources, sinks = zip(*(path.ends for path in found.paths), strict=True)
        smaller = replace(topology.keeping(keep), notes=notes)
        return replace(found, topology=smaller, sources=sources, sinks=sinks).again(len(sinks))

    def delays(self, topology: Topology) -> list[float]:
        """Each link's, in ms."""
        if "delay" not in self.model_fields_set:
            return [link.ms or 0 for link in topology.links]
        if self.delay != "distance":
            return [self.delay] * len(topology.links)
        if unknown := sum(link.km is None for link in topology.links):
            raise InputError(
                f"{topology.name} has {plural(unknown, 'link')} of unknown length, so delay can't "
                "come from distance. Give it in ms, as in --delay 2."
            )
        return [(link.km or 0) * MS_PER_KM for link in topology.links]


def _from_switches(plan: Plan) -> Plan:
    """Leave out a host whose links the paths share. The lab's own has a link for each."""
    ends = [plan.sources, plan.sinks]
    for side, (link, node) in enumerate([(0, 1), (-1, -2)]):
        if any(plan.uses[path.links[link]] > 1 for path in plan.paths):
            ends[side] = tuple(dict.fromkeys(path.nodes[node] for path in plan.paths))
    if ends == [plan.sources, plan.sinks]:
        return plan
    return replace(plan, sources=ends[0], sinks=ends[1]).again(len(plan.paths))

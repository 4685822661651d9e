"""A protection group's state, from both agents and the controller together."""

from collections.abc import Sequence
from dataclasses import dataclass

from nps2.controller.status import ControllerStatus
from nps2.settings import End
from nps2.status import AgentStatus, PathState


@dataclass(frozen=True)
class PathSummary:
    path: int
    state: PathState  # in the worse direction
    route: tuple[str, ...]


@dataclass(frozen=True)
class Status:
    margin: int  # further path failures that can be survived
    exceeded: bool  # more paths are bad than the code can make up for
    problem: str
    paths: tuple[PathSummary, ...]
    shared: tuple[str, ...]  # where disjointness ends
    agents: dict[End, AgentStatus]

    @classmethod
    def of(cls, agents: dict[End, AgentStatus], controller: ControllerStatus | None) -> "Status":
        groups = controller.groups if controller else ()
        group = next((group for group in groups if group.id == agents[End.SINK].group), None)
        routes = {route.path: route.switches for route in group.paths} if group else {}
        paths = tuple(
            PathSummary(a.path, _joint_state([a.state, b.state]), routes.get(a.path, ()))
            for a, b in zip(agents[End.SOURCE].paths, agents[End.SINK].paths, strict=False)
        )
        margin = min(agent.margin for agent in agents.values())
        problem = next((agent.problem for agent in agents.values() if agent.problem), "")
        return cls(margin, margin < 0, problem, paths, group.shared if group else (), agents)


def _joint_state(states: Sequence[PathState]) -> PathState:
    if set(states) == {PathState.ONE_WAY, PathState.SILENT}:
        return PathState.ONE_WAY
    order = [PathState.DOWN, PathState.SILENT, PathState.LOSSY, PathState.ONE_WAY, PathState.UP]
    return min(states, key=order.index)

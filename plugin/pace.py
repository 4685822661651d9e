"""The rate and window that suit a plan, from what its links were declared to be."""

from math import inf
from typing import Any

from nps2.controller.planning.planner import Plan
from nps2.settings import Group
from nps2.transport.throttle import FAR_SLOWER

FASTEST = 100_000  # Mbit/s
QUEUE = 1000  # frames that Linux gives a queue
FILLED = 0.8  # the share of a queue that may be ours


def suited(group: Group, plan: Plan, queues: list[int]) -> Group:
    """The group with these and its number of paths filled in, unless the user has set them.

    `queues` are any that are known to be shorter than usual, in frames.
    """
    window = max(
        4, min(group.window, int(FILLED * min([QUEUE, *queues])) // max(plan.uses.values()))
    )
    fitting: dict[str, Any] = {"window": window, "rate": rate(plan, group.failures)}
    unset = {key: value for key, value in fitting.items() if key not in group.model_fields_set}
    return group.but(paths=len(plan.paths), **unset)


def rate(plan: Plan, failures: int) -> float | None:
    """The Mbit/s of the slowest path that won't be written off, if that is limited."""
    links, uses = plan.topology.links, plan.uses
    rates = sorted(min((links[i].mbit or inf) / uses[i] for i in path.links) for path in plan.paths)
    slowest = next(each for each in rates if each >= rates[failures] / FAR_SLOWER)
    return max(0.1, slowest) if slowest <= FASTEST else None

"""The rate and window that suit a plan, from what its links were declared to be."""

from math import inf
from typing import Any

from nps2.controller.planning.planner import Plan
from nps2.settings import Group
from nps2.transport.throttle import FAR_SLOWER

QUEUE = 900  # frames that a link can be trusted to hold: Linux gives a queue 1,000
SMALL_QUEUE = 60  # and a userspace switch gives its ports 90, unless it is given more


def suited(group: Group, plan: Plan, queue: int) -> Group:
    """The group with these and its number of paths filled in, unless the user has set them."""
    links, uses = plan.topology.links, plan.uses
    rates = sorted(min((links[i].mbit or inf) / uses[i] for i in path.links) for path in plan.paths)
    rate = next(rate for rate in rates if rate >= rates[group.failures] / FAR_SLOWER)
    window = max(4, min(group.window, queue // max(uses.values())))
    fitting: dict[str, Any] = {"window": window, "rate": max(0.1, rate) if rate < inf else None}
    unset = {key: value for key, value in fitting.items() if key not in group.model_fields_set}
    return group.but(paths=len(plan.paths), **unset)

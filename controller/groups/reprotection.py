"""When to plan round a failure, and which links are left to plan on.

A silent cut shows only as bad paths in the agents' hellos. So as the failure's time runs out, every
link is probed a few times, and only those that carry a probe each way are taken to work.
"""

from math import inf

from nps2.controller.fabric import Fabric
from nps2.controller.rules import Port

PROBING = 0.5  # seconds, and twice the longest link's delay


class Reprotection:
    def __init__(self, fabric: Fabric, planned_on: set[Port]) -> None:
        self.probed_since = -inf
        self.is_probing = False
        self._fabric = fabric
        self._planned_on = planned_on  # the ports that worked then
        self._since = inf  # since when there has been a reason to look
        self._answered: object = None  # what was last looked into

    def is_due(
        self, seconds: float, used: set[Port], working: set[Port], bad: object, now: float
    ) -> bool:
        """Whether to plan now. `bad` tells which paths the agents find bad, if any.

        Links that have come back are a reason too: the paths can't yet make use of them.
        """
        probing = PROBING + 2 * self._fabric.longest_delay
        reason = bool(used - working or working - self._planned_on)
        if self.is_probing:
            if now < max(self.probed_since + probing, self._since + seconds):
                return False
            self.is_probing, self._since, self._answered = False, inf, (bad, used, working)
            if reason:
                self._planned_on = working
            return reason
        if not (bad or reason) or (bad, used, working) == self._answered:
            self._since = inf
            return False
        self._since = min(self._since, now)
        if now >= self._since + seconds - probing:
            self.is_probing, self.probed_since = True, now
        return False

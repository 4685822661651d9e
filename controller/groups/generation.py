"""One set of a group's routes. A group has two while its agents move from the old to the new."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from nps2 import wire
from nps2.controller import rules
from nps2.controller.rules import Memo, Port, Route, Rule


@dataclass
class Generation:
    number: int = 0
    routes: list[Route] = field(default_factory=list)
    memo: Memo | None = None  # unless the group's terms alone give the code
    confirmed: bool = False  # whether every switch has acknowledged its rules

    @property
    def complete(self) -> bool:
        return all(route and all(route) for route in self.routes)

    @property
    def ports(self) -> set[Port]:
        return {port for route in self.routes for hop in route if hop for port in hop.ports}

    @property
    def state(self) -> object:
        """All that its rules depend on, as it is now."""
        return self.number, self.memo, [list(route) for route in self.routes]

    @property
    def next_number(self) -> int:
        return self.number % (wire.GENERATIONS - 1) + 1

    def rules(self, group: int) -> Iterator[tuple[int, Rule]]:
        """Each with its switch."""
        yield from rules.rules_for(group, self.routes, self.number)
        if self.memo:
            yield from ((switch, self.memo.rule) for switch in {p.switch for p in self.ports})

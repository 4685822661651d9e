"""The controller's logic, without Ryu or I/O: events in, commands for the switches out.

After each event, the rules that should be there are compared with those that are. A link going
down changes neither, so it leads to notices and to nothing else.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

from nps2 import wire
from nps2.controller import rules
from nps2.controller.fabric import PROBE_EVERY, Fabric
from nps2.controller.groups import GroupState
from nps2.controller.rules import Port, Rule
from nps2.controller.status import ControllerStatus
from nps2.settings import End
from nps2.topologies.graph import Topology
from nps2.transport.framing import WRAP, dissect


@dataclass(frozen=True)
class Add:
    switch: int
    rule: Rule


@dataclass(frozen=True)
class Remove:
    switch: int
    rule: Rule


@dataclass(frozen=True)
class Barrier:
    switch: int


@dataclass(frozen=True)
class Send:
    switch: int
    port: int
    frame: bytes


Command = Add | Remove | Barrier | Send


class Coordinator:
    def __init__(self, epoch: int, chart: Topology | None = None) -> None:
        self._epochs = count(epoch)  # a group that is set up anew starts its notices anew
        self._fabric = Fabric(chart)
        self._groups: dict[int, GroupState] = {}
        self._installed: dict[int, set[Rule]] = {}  # our rules in each connected switch
        self._barriers: Counter[int] = Counter()  # unanswered, for each switch
        self._told: dict[tuple[int, End], bytes] = {}  # each agent's latest notice
        self._synced: object = None  # the routes that `_installed` was last brought in line with
        self._flow_changes = 0
        self._probe_at = 0.0

    def switch_joined(
        self, switch: int, ports: dict[int, bool], found: Iterable[Rule], now: float
    ) -> list[Command]:
        """A switch has connected, and has told its ports and which of our rules it holds."""
        self._fabric.switches[switch] = dict(ports)
        self._fabric.changed_at = self._fabric.discovered_at = now
        self._installed[switch], self._synced = set(found), None
        del self._barriers[switch]
        for rule in self._installed[switch]:
            if hop := rules.read_back(switch, rule):
                self._group(hop[0].group).adopt(*hop)
        # The barrier makes the switch trap probes before it sends any, so one end always hears.
        return [*self._update(now), *self._probes(switch)]

    def switch_left(self, switch: int, now: float) -> list[Command]:
        self._fabric.switches.pop(switch, None)
        self._installed.pop(switch, None)
        del self._barriers[switch]
        return self._update(now)

    def port_changed(self, port: Port, up: bool, now: float) -> list[Command]:
        if port.switch not in self._installed or self._fabric.is_up(port) == up:
            return []
        self._fabric.switches[port.switch][port.number], self._fabric.changed_at = up, now
        return [*self._notices(now), *(self._probes(port.switch) if up else ())]

    def packet_in(self, port: Port, frame: bytes, now: float) -> list[Command]:
        if port.switch not in self._installed:
            return []
        self._fabric.take_probe(port, frame, now)
        if self._fabric.is_linked(port):  # so a hello here was flooded by another app
            return []
        hello = dissect(frame, wire.Kind.HELLO)
        if hello is None or not isinstance(hello.terms, wire.Terms):
            return []
        group = self._group(hello.group)
        end = group.hear(hello, port, now)
        return [Send(*port, group.notice(end))] if self._knows(group, now) else []

    def rule_removed(
        self, switch: int, cookie: int, match: rules.Match, now: float
    ) -> list[Command]:
        """One of our rules is gone. Unless we removed it, it is put back."""
        installed = self._installed.get(switch, set())
        installed -= {rule for rule in installed if (rule.cookie, rule.match) == (cookie, match)}
        self._synced = None
        return self._update(now)

    def barrier_answered(self, switch: int, now: float) -> list[Command]:
        self._barriers -= Counter([switch])
        return self._update(now)

    def tick(self, now: float) -> list[Command]:
        """Call this several times a second."""
        for group in list(self._groups.values()):
            if group.abandoned(now):
                del self._groups[group.id]
            else:
                group.review(now)
        commands = self._update(now)
        if now >= self._probe_at:
            self._probe_at = now + PROBE_EVERY
            self._fabric.expire(now)
            for switch in self._installed:
                commands += self._probes(switch)
        return commands

    def status(self, framework: str, now: float) -> ControllerStatus:
        groups = tuple(self._groups[id].status(now) for id in sorted(self._groups))
        links = len(self._fabric.wires())
        return ControllerStatus(framework, len(self._installed), links, self._flow_changes, groups)

    def _group(self, id: int) -> GroupState:
        if id not in self._groups:
            self._groups[id] = GroupState(id, self._fabric, next(self._epochs) & WRAP)
        return self._groups[id]

    def _probes(self, switch: int) -> list[Command]:
        return [Send(*port, frame) for port, frame in self._fabric.probes(switch)]

    def _update(self, now: float) -> list[Command]:
        commands = self._rule_changes()
        for group in self._groups.values():
            if group.routes and not group.confirmed:
                hops = (hop for route in group.routes for hop in route if hop)
                group.confirmed = not any(self._barriers[hop.switch] for hop in hops)
        return commands + self._notices(now)

    def _rule_changes(self) -> list[Command]:
        routes = {id: [list(route) for route in group.routes] for id, group in self._groups.items()}
        if routes == self._synced:
            return []
        self._synced = routes
        wanted: dict[int, set[Rule]] = defaultdict(lambda: set(rules.TRAPS))
        for id in routes:
            for switch, rule in rules.rules_for(id, routes[id]):
                wanted[switch].add(rule)
        commands: list[Command] = []
        for switch, installed in self._installed.items():
            changes: list[Command] = [Remove(switch, rule) for rule in installed - wanted[switch]]
            changes += [Add(switch, rule) for rule in wanted[switch] - installed]
            if changes:
                self._installed[switch] = wanted[switch]
                self._flow_changes += len(changes)
                self._barriers[switch] += 1
                commands += [*changes, Barrier(switch)]
        return commands

    def _knows(self, group: GroupState, now: float) -> bool:
        """While routes are still being read back, saying nothing disturbs the agents least."""
        return group.complete or self._fabric.settled(now)

    def _notices(self, now: float) -> list[Command]:
        commands: list[Command] = []
        for group in (group for group in self._groups.values() if self._knows(group, now)):
            for end, agent in group.agents.items():
                frame = group.notice(end)
                if frame != self._told.get((group.id, end)):
                    self._told[group.id, end] = frame
                    ports = filter(self._fabric.is_up, agent.ports.values())
                    commands += [Send(*port, frame) for port in ports]
        return commands

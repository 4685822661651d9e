"""One protection group, as the controller keeps it.

Agents announce their group in hellos. Once both have, and agree, routes are planned. They then
stay, whatever happens to the links, until the agents leave, move, or ask for something else.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from scapy.packet import Packet

from nps2 import wire
from nps2.controller import routing, rules
from nps2.controller.fabric import Fabric
from nps2.controller.rules import Hop, Place, Port, Route
from nps2.controller.status import AgentReport, GroupStatus, RouteStatus
from nps2.controller.table import Table
from nps2.errors import InputError
from nps2.settings import Disjoint, End, Group
from nps2.transport.framing import WRAP
from nps2.transport.uplink import ABSENT, RETRYING, SETTING_UP

HELLOS_WITHIN = 0.15  # seconds in which all of an agent's interfaces will have said hello
AGENT_GONE = 3.5  # seconds without a hello


@dataclass
class Agent:
    hello: Packet
    heard_at: float
    ports: dict[int, Port] = field(default_factory=dict)  # by the number of its interface


class GroupState:
    def __init__(self, id: int, fabric: Fabric, tables: Mapping[int, Table], epoch: int) -> None:
        self.id = id
        self.routes: list[Route] = []
        self.confirmed = False  # whether every switch has acknowledged the routes' rules
        self.agents: dict[End, Agent] = {}
        self._fabric, self._tables = fabric, tables
        self._epoch = epoch
        self._problem = ""
        self._planned_for: object = None  # what was asked for; unknown if the routes were adopted
        self._moved_at = 0.0  # when an agent last showed up at a new port
        self._reviewed: object = None  # all that the last review depended on
        self._notices: dict[End, tuple[object, bytes]] = {}
        self._serial = 0

    def hear(self, header: Packet, port: Port, now: float) -> End:
        """Take a hello, and return the end that it came from."""
        end = list(End)[int(header.end)]
        agent = self.agents.setdefault(end, Agent(header.payload, now))
        agent.hello, agent.heard_at = header.payload, now
        if agent.ports.get(header.path) != port:
            self._unplug(end, agent.ports.get(header.path))
            agent.ports = {i: p for i, p in agent.ports.items() if p != port} | {header.path: port}
            self._moved_at = now
        return end

    def adopt(self, place: Place, hop: Hop) -> None:
        """Take a hop from a rule that an earlier controller installed."""
        self.confirmed |= not self.routes
        rules.adopt(self.routes, place, hop)

    @property
    def complete(self) -> bool:
        return all(route and all(route) for route in self.routes)

    def abandoned(self, now: float) -> bool:
        """One agent has said goodbye, and no agent is left."""
        agents = self.agents.values()
        return any(agent.hello.leaving for agent in agents) and all(
            agent.hello.leaving or now - agent.heard_at > AGENT_GONE for agent in agents
        )

    def review(self, now: float) -> None:
        """Plan or mend the routes, if anything that they depend on has changed."""
        if absent := [end for end in End if end not in self.agents]:
            self._problem = ABSENT[absent[0]]
            return
        source, sink = (self.agents[end].hello.terms for end in End)
        state = bytes(source), bytes(sink), self._moved_at, self._fabric.changed_at
        quiet = self._fabric.settled(now) and now - self._moved_at > HELLOS_WITHIN
        if state == self._reviewed or not quiet:
            return
        self._reviewed = state
        try:
            self._problem = source.disagreement(End.SOURCE, sink)
            if not self._problem:
                self._route(Group.parse(source.values()))
        except InputError as error:
            self._problem = " ".join([str(error), *self._fabric.obstacles()])

    def notice(self, end: End) -> bytes:
        """The frame that tells an agent how things stand. It changes only when they do."""
        routes = self.routes if self.confirmed else []
        numbers: dict[Port | None, int] = {p: i for i, p in self.agents[end].ports.items()}
        ports = [routing.end_port(route, end) for route in routes]
        fields: dict[str, Any] = {
            "down": wire.mask(p for p, route in enumerate(routes, 1) if not self._is_up(p, route)),
            "interfaces": [numbers.get(port, wire.NO_INTERFACE) for port in ports],
            "problem": self.problem.encode()[:500],
        }
        if end not in self._notices or self._notices[end][0] != fields:
            self._serial += 1
            header = wire.header(
                wire.Kind.NOTICE, self.id, end, epoch=self._epoch, round=self._serial & WRAP
            )
            self._notices[end] = fields, bytes(header / wire.Notice(**fields))
        return self._notices[end][1]

    @property
    def problem(self) -> str:
        troubles = " ".join([*self._fabric.clashes, *self._refusals()])
        return self._problem or (troubles if self.confirmed else SETTING_UP)

    def status(self, now: float) -> GroupStatus:
        paths = []
        for path, route in enumerate(self.routes, 1):
            hops = tuple(hop for hop in route if hop)
            names = tuple(self._fabric.name(hop.switch) for hop in hops)
            paths.append(RouteStatus(path, self._is_up(path, route), names, hops))
        hellos = {end: a.hello for end, a in self.agents.items() if now - a.heard_at < AGENT_GONE}
        return GroupStatus(
            self.id,
            self.problem,
            tuple(paths),
            tuple(routing.shared(self._fabric.name, self.routes)),
            {e: AgentReport(h.margin, h.delivered, h.lost, h.recovered) for e, h in hellos.items()},
        )

    def _unplug(self, end: End, port: Port | None) -> None:
        """A cable has moved away from `port`: leave the routes that ended there to be mended."""
        for route in self.routes:
            if port and routing.end_port(route, end) == port:
                route[0 if end is End.SOURCE else -1] = None

    def _is_up(self, path: int, route: Route) -> bool:
        linked = all(hop and all(map(self._fabric.is_up, hop.ports)) for hop in route)
        return bool(route) and linked and all(refused != path for refused, *_ in self._refused())

    def _refused(self) -> Iterator[tuple[int, int, str]]:
        """The path, switch and reason of each refused rule. Path 0 is a standing rule."""
        for switch, table in self._tables.items():
            for rule, reason in table.refused.items():
                found = rules.read_back(switch, rule)
                if not found or found[0].group == self.id:
                    yield found[0].path if found else 0, switch, reason

    def _refusals(self) -> Iterator[str]:
        for path, switch, reason in sorted(set(self._refused())):
            purpose = f"path {path}" if path else "nps2's own frames"
            name = self._fabric.name(switch)
            yield f"Switch {name} refused a rule for {purpose}: {reason}. {RETRYING}"

    def _route(self, group: Group) -> None:
        access = {
            end: sorted(filter(self._fabric.is_up, agent.ports.values()))
            for end, agent in self.agents.items()
        }
        wanted = group.paths, group.disjoint, group.weight
        if not self._suits(group) or self._planned_for not in (None, wanted):
            self.routes, self.confirmed = [], False
            self.routes = routing.find_routes(self._fabric, access, group)
        self._planned_for = wanted
        for route in self.routes:
            if not (route and all(route)):
                others = [other for other in self.routes if other is not route]
                route[:] = routing.mend(self._fabric, access, route, others, group)

    def _suits(self, group: Group) -> bool:
        """Whether the routes are as many and as disjoint as wanted, and lead to both agents."""
        for end, agent in self.agents.items():
            ports = {routing.end_port(route, end) for route in self.routes} - {None}
            if ports and ports.isdisjoint(agent.ports.values()):
                return False
        inner = [hop.switch for route in self.routes for hop in route[1:-1] if hop]
        if group.disjoint is Disjoint.NODE and len(set(inner)) < len(inner):
            return False
        return group.fits(len(self.routes))

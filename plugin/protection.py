"""Protection between two hosts of a Mininet network."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Self

from mininet import log

from nps2.controller import rules
from nps2.errors import Error, InputError, plural
from nps2.hostagents.settings import AgentSettings
from nps2.plugin import pace
from nps2.plugin.agents import Agents
from nps2.plugin.coverage import Coverage, Routed
from nps2.plugin.faults.impairments import Impairment
from nps2.plugin.faults.links import Ends
from nps2.plugin.installation import Installation
from nps2.plugin.page.server import Page, listen
from nps2.plugin.page.watch import Watch
from nps2.plugin.routes import Routes
from nps2.plugin.status import Layout, Status
from nps2.plugin.survey import Survey
from nps2.plugin.system import ovs
from nps2.plugin.system.processes import wait_until
from nps2.settings import End, Group, listed
from nps2.status import AgentStatus
from nps2.topologies import naming, risks
from nps2.topologies.graph import NodeId

SHOWS_WITHIN = 2.0  # seconds for a cut or a heal to show in the status
GOODBYE_WITHIN = 5.0  # for the controller to remove the rules, if only one agent's is heard

SHOWN_FATAL = 6

Target = int | str | tuple[Any, Any]  # a path's number, a name, or a link's two ends

_ids = itertools.count(1)


def protect(
    net: Any,
    source: Any,
    sink: Any,
    *,
    subnets: Any = None,
    external: bool = False,
    **settings: Any,
) -> "Protection":
    """Protect all IP traffic between two hosts of a started network, and return once it flows.

    The hosts are nodes or their names. With `subnets`, a list for each of them, they are gateways
    and the traffic between those is protected too. `settings` are those of `nps2 agent`'s group,
    such as `paths`, `failures` and `scheme`. Unless the network has an nps2 `Controller`, one is
    added beside any that it has. With `external`, its own controller runs the nps2 app.
    """
    hosts = {End.SOURCE: _host(net, source), End.SINK: _host(net, sink)}
    if hosts[End.SOURCE] is hosts[End.SINK]:
        raise InputError(f"{source} can't be both source and sink.")
    taken = {other.group.id for other in Installation.protections_of(net)}
    group = Group.parse({"id": next(id for id in _ids if id not in taken)} | settings)
    if group.connections != 1:
        raise InputError("connections: two hosts have one connection between them.")
    survey = Survey(net, hosts)
    return Protection(net, survey, group, Routed(hosts, subnets), external)


class Protection:
    """What `protect` returns. It is in force until `remove`, or the end of a `with` block."""

    def __init__(
        self, net: Any, survey: Survey, group: Group, coverage: Coverage, external: bool = False
    ) -> None:
        self.survey, self.hosts, self.group = survey, survey.hosts, group
        _check_is_new(net, self.hosts, group)
        self.plan = plan = survey.plan(group)
        self._risks, warnings = (
            risks.resolve(group.risks, survey.whole[0]),
            tuple(survey.warnings()),
        )
        self._touched: set[Ends] = set()  # the links that were cut or impaired through this
        if group.wishes:  # the controller then has only to check the plan
            ids: dict[NodeId, NodeId] = {node: node for node in plan.topology.names}
            group = plan.pinned(group, ids | {host.name: end for end, host in self.hosts.items()})
        self._installation = installation = Installation.of(net)
        self.links = installation.links
        with ExitStack() as self._undo:
            installation.protections.append(self)
            self._undo.callback(installation.release, self)
            installation.prepare(survey, external)
            in_userspace = any(bridge.in_userspace for bridge in survey.bridges.values())
            queues = [installation.buffers.enlarge()] if in_userspace else []
            self.group = pace.suited(group, plan, [*queues, *survey.queue_sizes()])
            self._start_agents(coverage)
            if in_userspace:  # it makes its socket for sending only when it first needs one
                installation.buffers.enlarge()
            self._routes = Routes(survey, group.id, installation.controller)
            self._undo.callback(installation.while_standing, self._mend)
            self._undo = self._undo.pop_all()
        names = {end: host.name for end, host in self.hosts.items()}
        title = f"{group.scheme_name} on {plan.shape} from {' to '.join(names.values())}"
        self.layout = Layout(
            f"{title}, {plan.promise}", names, (), (), coverage.addresses, warnings
        )
        self._describe(plan.needed)
        for warning in warnings:
            log.lg.warning(f"*** nps2: {warning}\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    @property
    def routes(self) -> Routes:
        """The paths that are in use now."""
        if self.group.reprotect is not None:
            self._follow(self.agents.status_of(End.SINK))
        return self._routes

    def status(self) -> Status:
        self._check_in_force()
        agents = self.agents.status()
        self._follow(agents[End.SINK])
        return Status.of(agents, self.layout)

    def cut(self, *targets: Target, silent: bool = False, wait: bool = True) -> None:
        """Cut the middle link of a path, given by its number, or a link, switch or risk by name.

        A silent cut leaves the carrier up. With `wait`, return only once the status shows it.
        """
        links = self._spoil(targets, "cut")
        self.links.cut(links, silent)
        self._await(self._routes.crossing(end for link in links * wait for end in link), up=False)

    def impair(self, *targets: Target, one_way: bool = False, **faults: Any) -> None:
        """Spoil the links that `cut` would take: both ways, or towards the sink alone.

        `faults` are `delay` and `jitter` in ms, `rate` in Mbit/s, and the shares of frames that
        suffer `loss`, `duplicate` or `damage`.
        """
        impairment = Impairment.parse(faults)
        links = self._spoil(targets, "impair")
        self.links.impair(
            [end for link in links for end in link[: 1 if one_way else 2]], impairment
        )

    def heal(self, *targets: Target, wait: bool = True) -> None:
        """Mend every link of these paths and the named ones, or else all."""
        self._check_in_force()
        routes = self.routes
        links = self._named(targets) if targets else list(self._touched)
        for path in _paths(targets) if targets else routes.numbers:
            links += routes.links(path)
        self.links.heal(links)
        self._touched -= {*links, *(link[::-1] for link in links)}
        mended = routes.crossing(end for link in links * wait for end in link)
        self._await(set(mended) - set(routes.crossing(self.links.spoiled)), up=True)

    def links_of(self, *targets: Target) -> list[Ends]:
        """What `cut` would take."""
        return [*map(self.routes.middle, _paths(targets)), *self._named(targets)]

    def serve(self, port: int = 8080) -> str:
        """Serve the page on loopback until `remove`, and return its address. Port 0 is any."""
        self._check_in_force()
        listeners = self._undo.enter_context(listen(port))
        return self._undo.enter_context(Page(Watch(self), listeners)).address

    def remove(self) -> None:
        """Stop the agents, and leave the hosts, links and switches as they were found."""
        self._undo.close()

    def _start_agents(self, coverage: Coverage) -> None:
        installation, plugs = self._installation, {}

        def undo(step: Callable[..., object], *args: object) -> None:
            self._undo.callback(installation.while_standing, step, *args)

        for end in End:
            taps = coverage.plug(self.group, end, undo, installation.on_leaving)
            interfaces = tuple(interface.name for interface in self.survey.uplinks[end])
            plugs[end] = AgentSettings(interfaces=interfaces, taps=taps)
        undo(self._remove_rules)
        self.agents = Agents(self.group, self.hosts, plugs)
        self._undo.callback(self.agents.stop)
        self.agents.wait_ready()

    def _mend(self) -> None:
        """Undo our own faults, which would also keep the agents' goodbyes from being heard."""
        links = self._touched.union(*map(self._routes.links, self._routes.numbers))
        others = (other for other in self._installation.protections if other is not self)
        theirs = {end for other in others for link in other._touched for end in link}
        self.links.heal(link for link in links if (self.links.spoiled - theirs).intersection(link))

    def _remove_rules(self) -> None:
        """The controller does it when the agents leave. If it is gone, we do."""
        left = list(ovs.bridges() & {switch.name for switch in self.survey.bridges})

        def gone() -> bool:
            left[:] = [switch for switch in left if ovs.path_rules(switch, self.group.id)]
            return not left

        controller = self._installation.controller
        alive = not controller or bool(controller.daemon and controller.daemon.running)
        with suppress(Error):
            wait_until(gone, "", timeout=GOODBYE_WITHIN * alive)
        for switch in left:
            ovs.remove_rules(switch, rules.group_cookie(self.group.id), rules.GROUP_MASK)

    def _spoil(self, targets: Sequence[Target], verb: str) -> list[Ends]:
        self._check_in_force()
        if not targets:
            count = len(self.routes.numbers)
            raise InputError(f"Name the paths to {verb}, from 1 to {count}, or links, as in A-B.")
        self._touched.update(links := self.links_of(*targets))
        return links

    def _named(self, targets: Sequence[Target]) -> list[Ends]:
        """Those on a path lead towards the sink."""
        topology, ends = self.survey.whole
        words = [
            listed(t) if isinstance(t, tuple | list) else str(t) for t in targets if not _paths([t])
        ]
        ours = {link[::-1]: link for p in self._routes.numbers for link in self._routes.links(p)}
        return [ours.get(ends[i], ends[i]) for i in naming.targets(topology, self._risks, words)]

    def _await(self, paths: Collection[int], up: bool) -> None:
        if paths:
            with suppress(Error):  # the status will say why not
                self.agents.wait_for(paths, up, SHOWS_WITHIN, self._routes.generation)

    def _follow(self, agent: AgentStatus) -> None:
        if agent.paths and agent.generation != self._routes.generation:
            controller = self._installation.controller
            self._routes = Routes(self.survey, self.group.id, controller, agent.generation)
            shape = f"{plural(len(agent.paths), 'path')} ({agent.needed} needed)"
            pair = " to ".join(self.layout.hosts.values())
            title = f"{self.group.scheme_name} on {shape} from {pair}, planned again since a change"
            self.layout = replace(self.layout, title=title)
            self._describe(agent.needed)

    def _describe(self, needed: int) -> None:
        routes, plan = self._routes, self.plan
        overlap = plan.overlap or bool(routes.generation)
        shared = list(routes.shared(len(routes.numbers) - needed if overlap else 1))
        if plan.overlap and not routes.generation:
            shared += [" + ".join(failure) for failure in plan.fatal[:SHOWN_FATAL]]
            shared += [f"{len(plan.fatal) - SHOWN_FATAL} more"] * (len(plan.fatal) > SHOWN_FATAL)
        hazard = plan.hazard * overlap
        self.layout = replace(self.layout, routes=routes.names, shared=tuple(shared), hazard=hazard)

    def _check_in_force(self) -> None:
        if self not in self._installation.protections:
            raise Error("This protection has been removed.")


def _paths(targets: Sequence[Target]) -> list[int]:
    return [int(t) for t in targets if isinstance(t, int) or (isinstance(t, str) and t.isdecimal())]


def _host(net: Any, host: Any) -> Any:
    found = next((node for node in net.hosts if host in (node, node.name)), None)
    if found is None:
        names = ", ".join(node.name for node in net.hosts[:20])
        raise InputError(f"The network has no host {str(host)!r}. It has: {names}.")
    if not found.shell:
        raise InputError(f"{found} has stopped.")
    return found


def _check_is_new(net: Any, hosts: Mapping[End, Any], group: Group) -> None:
    for other in Installation.protections_of(net):
        pair = " and ".join(host.name for host in other.hosts.values())
        if set(other.hosts.values()) == set(hosts.values()):
            raise InputError(f"{pair} are already protected. Remove that protection first.")
        if other.group.id == group.id:
            raise InputError(f"id: the group {group.id} already protects {pair}.")

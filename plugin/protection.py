"""Protection between two hosts of a Mininet network."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import Any, Self

from mininet import log

from nps2.controller import rules
from nps2.errors import Error, InputError, plural
from nps2.hostagents.settings import AgentSettings
from nps2.plugin import pace
from nps2.plugin.agents import Agents
from nps2.plugin.coverage import Coverage, Routed
from nps2.plugin.faults.impairments import Impairment
from nps2.plugin.installation import Installation
from nps2.plugin.page.server import Page, listen
from nps2.plugin.page.watch import Watch
from nps2.plugin.routes import Routes
from nps2.plugin.status import Layout, Status
from nps2.plugin.survey import Survey
from nps2.plugin.system import ovs
from nps2.plugin.system.processes import wait_until
from nps2.settings import End, Group

SHOWS_WITHIN = 2.0  # seconds for a cut or a heal to show in the status
GOODBYE_WITHIN = 5.0  # for the controller to remove the rules, if only one agent's is heard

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
        plan, warnings = survey.plan(group), tuple(survey.warnings())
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
            self.routes = Routes(survey, group.id, installation.controller)
            self._undo.callback(installation.while_standing, self._mend)
            self._undo = self._undo.pop_all()
        names = {end: host.name for end, host in self.hosts.items()}
        title = (
            f"{group.scheme.upper()} on {len(self.routes.numbers)} {group.disjoint}-disjoint paths "
            f"from {' to '.join(names.values())}, against {plural(group.failures, 'failure')}"
        )
        shared, covered = self.routes.shared, coverage.addresses
        self.layout = Layout(title, names, self.routes.names, shared, covered, warnings)
        for warning in warnings:
            log.lg.warning(f"*** nps2: {warning}\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def status(self) -> Status:
        self._check_in_force()
        return Status.of(self.agents.status(), self.layout)

    def cut(self, *paths: int, silent: bool = False, wait: bool = True) -> None:
        """Cut the link in the middle of each path. A silent cut leaves the carrier up.

        With `wait`, return only once the status shows it.
        """
        self.links.cut(self._middles(paths, "cut"), silent)
        self._await(paths * wait, up=False)

    def impair(self, *paths: int, one_way: bool = False, **faults: Any) -> None:
        """Spoil the link in the middle of each path: both ways, or towards the sink alone.

        `faults` are `delay` and `jitter` in ms, `rate` in Mbit/s, and the shares of frames that
        suffer `loss`, `duplicate` or `damage`.
        """
        impairment = Impairment.parse(faults)
        links = self._middles(paths, "impair")
        self.links.impair(
            [end for link in links for end in link[: 1 if one_way else 2]], impairment
        )

    def heal(self, *paths: int, wait: bool = True) -> None:
        """Mend every link of these paths, or of all paths."""
        self._check_in_force()
        paths = paths or tuple(self.routes.numbers)
        self.links.heal([link for path in paths for link in self.routes.links(path)])
        self._await(paths * wait, up=True)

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
            taps = coverage.plug(self.group.id, end, undo, installation.on_leaving)
            interfaces = tuple(interface.name for interface in self.survey.uplinks[end])
            plugs[end] = AgentSettings(interfaces=interfaces, taps=taps)
        undo(self._remove_rules)
        self.agents = Agents(self.group, self.hosts, plugs)
        self._undo.callback(self.agents.stop)
        self.agents.wait_ready()

    def _mend(self) -> None:
        """Undo our own faults, which would also keep the agents' goodbyes from being heard."""
        links = (link for path in self.routes.numbers for link in self.routes.links(path))
        self.links.heal(link for link in links if self.links.spoiled.intersection(link))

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

    def _middles(self, paths: tuple[int, ...], verb: str) -> list[Any]:
        self._check_in_force()
        if not paths:
            raise InputError(f"Name the paths to {verb}, from 1 to {len(self.routes.numbers)}.")
        return list(map(self.routes.middle, paths))

    def _await(self, paths: tuple[int, ...], up: bool) -> None:
        if paths:
            with suppress(Error):  # the status will say why not
                self.agents.wait_for(paths, up, SHOWS_WITHIN)

    def _check_in_force(self) -> None:
        if self not in self._installation.protections:
            raise Error("This protection has been removed.")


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

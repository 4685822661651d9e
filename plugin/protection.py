"""Protection between two hosts of your own Mininet network."""

import itertools
from contextlib import ExitStack
from typing import Any, Self

from nps2.errors import Error, InputError
from nps2.hostagents import linux
from nps2.hostagents.settings import AgentSettings
from nps2.plugin.agents import Agents, add_tap, configure
from nps2.plugin.nodes.controller import Controller
from nps2.plugin.status import Status
from nps2.plugin.system.ovs import ofctl
from nps2.settings import End, Group

USERSPACE_WINDOW = 8  # rounds: a userspace switch's port holds some 90 frames, of all paths

_ids = itertools.count(1)


class Protection:
    """What `protect` returns. It is in force until `remove`, or the end of a `with` block."""

    def __init__(self, agents: Agents, controller: Controller | None, undo: ExitStack) -> None:
        self._agents, self._controller, self._undo = agents, controller, undo

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def status(self) -> Status:
        return Status.of(self._agents.status(), self._controller and self._controller.status())

    def remove(self) -> None:
        """Stop the agents, and take their devices, routes and flow rules away."""
        self._undo.close()


def protect(
    net: Any, source: Any, sink: Any, *, external: bool = False, **settings: Any
) -> Protection:
    """Protect all IPv4 traffic between two hosts of a started network, and return once it flows.

    The hosts are nodes or their names. `settings` are those of `nps2 agent`'s group, such as
    `paths`, `failures` and `scheme`. Unless the network has an nps2 `Controller`, one is added
    beside any that it has. With `external`, its own controller is trusted to run the nps2 app.
    """
    hosts = {End.SOURCE: _host(net, source), End.SINK: _host(net, sink)}
    if hosts[End.SOURCE] is hosts[End.SINK]:
        raise InputError(f"{source} can't be both source and sink.")
    in_userspace = any(getattr(switch, "datapath", "") == "user" for switch in net.switches)
    defaults = {"id": next(_ids)} | ({"window": USERSPACE_WINDOW} if in_userspace else {})
    group = Group.parse(defaults | settings)
    if group.connections != 1:
        raise InputError("connections: two hosts have one connection between them.")

    with ExitStack() as undo:
        controller = None if external else _controller(net)
        tap, plugs = f"nps{group.id}", {}
        for end, host in hosts.items():
            peer = hosts[end.other].IP()
            device = add_tap(host, tap, group.id, end, 0, peer)
            undo.callback(_remove_tap, host, tap)
            configure(host, [f"route add {peer}/32 dev {tap} src {host.IP()}"])
            plugs[end] = AgentSettings(interfaces=_uplinks(net, host), taps=(device,))
        agents = Agents(group, hosts, plugs)
        undo.callback(agents.stop)
        agents.wait_ready(timeout=15)
        return Protection(agents, controller, undo.pop_all())


def _host(net: Any, host: Any) -> Any:
    found = next((node for node in net.hosts if host in (node, node.name)), None)
    if found is None:
        names = ", ".join(node.name for node in net.hosts[:20])
        raise InputError(f"The network has no host {str(host)!r}. It has: {names}.")
    if not _uplinks(net, found) or not found.IP():
        raise InputError(
            f"{found} needs an IP address and a link to a switch. Has the net started?"
        )
    return found


def _uplinks(net: Any, host: Any) -> tuple[str, ...]:
    pairs = (pair for switch in net.switches for pair in host.connectionsTo(switch))
    return tuple(own.name for own, _ in pairs)


def _remove_tap(host: Any, name: str) -> None:
    if host.shell:  # otherwise the network has stopped, and the device has gone with the host
        configure(host, [f"link delete {name}"])


def _controller(net: Any) -> Controller:
    """The network's nps2 controller. One that is added stays until the network stops."""
    for controller in net.controllers:
        if isinstance(controller, Controller):
            return controller
    try:
        targets = {
            s.name: linux.run("ovs-vsctl", "get-controller", s).split() for s in net.switches
        }
    except Error:
        raise Error("protect needs a started network of Open vSwitch switches.") from None
    controller = Controller("nps2")
    net.addController(controller)
    controller.start()
    for switch, others in targets.items():
        # Open vSwitch empties its tables when it gets its first controller.
        flows = "" if others else ofctl("dump-flows", "--no-stats", "--no-names", switch)
        linux.run(
            "ovs-vsctl", "set-controller", switch, *others, f"tcp:127.0.0.1:{controller.port}"
        )
        ofctl("add-flows", switch, "-", input=flows)
    return controller

"""An agent's conversation with the controller: hellos out, notices in."""

from math import inf

from nps2 import wire
from nps2.settings import MAX_PATHS, End, Group
from nps2.status import AgentStatus, Drop
from nps2.transport.framing import PREFIX_SIZE, Template, dissect, unwrap
from nps2.wire import Kind

HELLO_EVERY = 1.0  # seconds; each is answered, which makes up for a lost notice
HELLO_EVERY_AT_FIRST = 0.1
CONTROLLER_GONE = 3.5 * HELLO_EVERY

# The problems that pass by themselves while a group starts. Any other needs the user.
UNANSWERED = "No controller has answered yet."
SETTING_UP = "The controller is still setting up the paths."
ABSENT = {end: f"No agent has said hello at the {end} end." for end in End}
RETRYING = "It is being retried."  # ends one that leaves the other paths working
STARTING = {UNANSWERED, SETTING_UP, *ABSENT.values()}


class Uplink:
    def __init__(self, group: Group, end: End, interfaces: int, epoch: int) -> None:
        self.interfaces: list[int] = []  # for each installed path, the one that it leaves by
        self.down = 0  # paths, as a mask
        self.problem = UNANSWERED
        self.hello_at = 0.0
        self.prefix = Template(Kind.NOTICE, group.id, end).prefix
        self._hellos = [Template(Kind.HELLO, group.id, end, i) for i in range(interfaces)]
        self._group, self._end = group, end
        self._alone_since = inf
        self._epoch = epoch
        self._latest = b""
        self._heard_at = -inf
        self._controller, self._serial = -1, 0

    def hellos(self, status: AgentStatus, now: float, leaving: bool = False) -> list[bytes]:
        """A hello for each interface."""
        self.hello_at = now + (
            HELLO_EVERY if self.interfaces and self.problem != UNANSWERED else HELLO_EVERY_AT_FIRST
        )
        hello = wire.Hello(
            leaving=leaving,
            margin=status.margin,
            delivered=status.counters.frames_delivered,
            lost=status.counters.frames_lost,
            recovered=status.counters.symbols_recovered,
            terms=wire.Terms.of(self._group),
        )
        body = bytes(hello)
        return [template.stamp(self._epoch, 0, 0, 0, body) for template in self._hellos]

    @property
    def is_lost(self) -> bool:
        """Whether some path's interface is unknown."""
        return not self.interfaces or wire.NO_INTERFACE in self.interfaces

    def overhear(self, interface: int, frame: bytes) -> None:
        """Learn a path from the peer's keep-alive, so as to rejoin while the controller is down."""
        path = frame[PREFIX_SIZE - 1]
        if self.interfaces[path - 1 : path] not in ([], [wire.NO_INTERFACE]):
            return
        header = dissect(frame, Kind.KEEPALIVE)
        if header and (header.group, header.end) == (self._group.id, wire.number(self._end.other)):
            paths = getattr(header.terms, "paths", 0)
            if not self.interfaces and self._group.fits(paths):
                self.interfaces = [wire.NO_INTERFACE] * paths
            if 1 <= path <= len(self.interfaces):
                self.interfaces[path - 1] = interface

    def do_without(self, now: float) -> None:
        """With no controller and no peer to learn from, try each path on every interface."""
        self._alone_since = min(self._alone_since, now)
        if self._heard_at == -inf and now - self._alone_since > CONTROLLER_GONE / 2:
            self.interfaces = self.interfaces or [wire.NO_INTERFACE] * (self._group.paths or 0)

    def warnings(self, now: float) -> tuple[str, ...]:
        if self.interfaces and now - max(self._heard_at, self._alone_since) > CONTROLLER_GONE:
            return ("The controller doesn't answer. Traffic and recovery go on without it.",)
        return ()

    def hear(self, frame: bytes, now: float) -> Drop | None:
        """Take a frame that starts with `prefix`."""
        self._heard_at = now
        if frame == self._latest:
            return None
        header = dissect(frame, Kind.NOTICE)
        if header is None or len(header.interfaces) > MAX_PATHS:
            return Drop.DAMAGED
        if header.epoch == self._controller and unwrap(header.round, self._serial) < self._serial:
            return Drop.STALE
        self._latest, self._controller, self._serial = frame, header.epoch, header.round
        self.down = header.down
        self.problem = header.problem.decode(errors="replace")
        if header.interfaces and self._group.fits(len(header.interfaces)):
            # A restarted controller can't place an interface whose link is down. We still can.
            known = dict(enumerate(self.interfaces))
            self.interfaces = [
                known.get(index, interface) if interface == wire.NO_INTERFACE else interface
                for index, interface in enumerate(header.interfaces)
            ]
        return None

"""The two agents of a protection group, run on Mininet hosts."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from nps2.errors import Error
from nps2.hostagents import linux
from nps2.hostagents.agent import tap_mac
from nps2.hostagents.settings import AgentSettings
from nps2.hostagents.status_socket import ask
from nps2.plugin.system.processes import (
    NPS2,
    Daemon,
    inside,
    namespace,
    scratch_directory,
    wait_until,
)
from nps2.settings import End, Group
from nps2.status import AgentStatus, PathState
from nps2.transport.health import SILENCE


class Agents:
    def __init__(
        self, group: Group, hosts: Mapping[End, Any], settings: Mapping[End, AgentSettings]
    ) -> None:
        self._directory = scratch_directory()
        self._sockets = {end: Path(self._directory.name) / end for end in End}
        self.daemons = {}
        for end in End:
            flags = [*group.flags(), *settings[end].but(status_socket=self._sockets[end]).flags()]
            command = [*inside(hosts[end]), *NPS2, "agent", "--end", end, *flags]
            self.daemons[end] = Daemon(f"The agent on {hosts[end]}", command)

    def status(self) -> dict[End, AgentStatus]:
        return {end: self.status_of(end) for end in End}

    def status_of(self, end: End) -> AgentStatus:
        """Waits for an agent that is starting."""

        def answer() -> AgentStatus | None:
            self.daemons[end].check()
            return ask(self._sockets[end])

        return wait_until(answer, f"{self.daemons[end].name} doesn't answer.")

    def problem(self) -> str:
        return next((status.problem for status in self.status().values() if status.problem), "")

    def wait_ready(self, timeout: float = 20) -> None:
        """Wait until traffic can flow, and has had the time to be heard on every path."""
        wait_until(lambda: not self.problem(), self.problem, timeout)
        with suppress(Error):  # a path may well be cut
            wait_until(self._all_up, "", timeout=SILENCE)

    def _all_up(self) -> bool:
        paths = (path for status in self.status().values() for path in status.paths)
        return all(path.state is PathState.UP for path in paths)

    def stop(self) -> None:
        for daemon in self.daemons.values():
            daemon.stop()
        self._directory.cleanup()


def add_tap(host: Any, name: str, group: int, end: End, connection: int, peer: str) -> str:
    """Give a host a TAP device that outlives its agent, and return what the agent calls it."""
    configure(
        host,
        [
            f"tuntap add dev {name} mode tap",
            f"link set dev {name} address {tap_mac(group, end, connection)} up",
            f"neighbour add {peer} lladdr {tap_mac(group, end.other, connection)} dev {name}",
        ],
    )
    return f"{name}@{namespace(host)}"


def configure(host: Any, commands: Sequence[str]) -> None:
    """Run `ip` commands on a host."""
    linux.run(*inside(host), "ip", "-batch", "-", input="\n".join(commands) + "\n")

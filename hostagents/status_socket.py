"""An agent's status as JSON on a Unix socket: connect, and read to the end."""

import socket
from contextlib import suppress
from pathlib import Path

from pydantic import TypeAdapter

from nps2.errors import Error
from nps2.status import AgentStatus

_JSON = TypeAdapter(AgentStatus)


class StatusSocket:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            if path.is_socket() and ask(path) is None:
                path.unlink()  # left by an agent that was killed
            self._listener.bind(str(path))
        except OSError as error:
            raise Error(f"Can't serve the status on {path}: {error.strerror or error}.") from None
        self._listener.listen()
        self.fd = self._listener.fileno()

    def answer(self, status: AgentStatus) -> None:
        with suppress(OSError), self._listener.accept()[0] as client:  # it may have hung up
            client.send(_JSON.dump_json(status), socket.MSG_DONTWAIT)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)


def ask(path: Path) -> AgentStatus | None:
    """The status of the agent at `path`, or None if none answers."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(2)
        try:
            client.connect(str(path))
            reply = client.makefile("rb").read()
        except OSError:
            return None
    return _JSON.validate_json(reply) if reply else None

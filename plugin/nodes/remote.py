"""A controller that runs outside the sandbox, as in another terminal."""

import socket
import threading
from contextlib import suppress
from typing import Any

from mininet import node

from nps2.plugin.system.isolation import machine_socket


class RemoteController(node.RemoteController):  # type: ignore[misc]
    """A sandbox has no way out, so switches connect to a relay within it."""

    def __init__(self, name: str, ip: str = "127.0.0.1", port: int = 6653, **options: Any) -> None:
        host, _, given = ip.partition(":")
        self._far = host, int(given or port)
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        threading.Thread(target=self._accept, daemon=True).start()
        super().__init__(name, port=self._listener.getsockname()[1], **options)

    def checkListening(self) -> None:  # noqa: N802
        """Switches keep trying, so the controller may start later."""

    def _accept(self) -> None:
        while True:
            threading.Thread(
                target=self._relay, args=self._listener.accept()[:1], daemon=True
            ).start()

    def _relay(self, switch: socket.socket) -> None:
        with switch, machine_socket() as controller, suppress(OSError):
            controller.connect(self._far)
            back = threading.Thread(target=_copy, args=(controller, switch), daemon=True)
            back.start()
            _copy(switch, controller)
            back.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)

"""Gives Open vSwitch's userspace datapath the queues of a real switch.

It has no setting for them. By default each port holds 90 frames, and all ports share that much
for sending, so one rate-limited link would starve the others.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nps2.hostagents import linux

SYS_PIDFD_GETFD = 438
# Each buffer's option for reading, with that for setting it, and its bytes.
SIZES = {
    socket.SO_RCVBUF: (linux.SO_RCVBUFFORCE, 2 << 20),
    socket.SO_SNDBUF: (linux.SO_SNDBUFFORCE, 64 << 20),
}


class Buffers:
    def __init__(self) -> None:
        self._before: dict[tuple[int, int], int] = {}  # by the socket's inode and the option

    def enlarge(self) -> bool:
        """Say whether that could be done. It takes Linux 5.6."""
        for inode, theirs in _packet_sockets():
            for option, (force, size) in SIZES.items():
                doubled = theirs.getsockopt(socket.SOL_SOCKET, option)
                self._before.setdefault((inode, option), doubled // 2)
                theirs.setsockopt(socket.SOL_SOCKET, force, max(size, doubled // 2))
        return bool(self._before)

    def restore(self) -> None:
        for inode, theirs in _packet_sockets() if self._before else ():
            for option, (force, _) in SIZES.items():
                if size := self._before.get((inode, option)):
                    theirs.setsockopt(socket.SOL_SOCKET, force, size)


def _packet_sockets() -> Iterator[tuple[int, socket.socket]]:
    directory = Path(os.environ.get("OVS_RUNDIR", "/run/openvswitch"))
    try:
        pid = int((directory / "ovs-vswitchd.pid").read_text())
        entries = list(Path(f"/proc/{pid}/fd").iterdir())
        process = os.pidfd_open(pid)
    except (OSError, ValueError):
        return
    for entry in entries:
        with suppress(OSError):  # it may have been closed since
            if str(entry.readlink()).startswith("socket:"):
                copy = linux.call("syscall", SYS_PIDFD_GETFD, process, int(entry.name), 0)
                with socket.socket(fileno=copy) as theirs:
                    if theirs.family == socket.AF_PACKET:
                        yield os.fstat(copy).st_ino, theirs
    os.close(process)

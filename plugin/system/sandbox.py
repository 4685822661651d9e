"""A private Open vSwitch, and the Mininet switch that suits this kernel."""

import os
import resource
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import OVSSwitch

from nps2.errors import Error
from nps2.hostagents import linux
from nps2.plugin.system.doctor import has_kernel_datapath
from nps2.plugin.system.isolation import isolate
from nps2.plugin.system.processes import Daemon, scratch_directory, wait_until

PROTOCOLS = "OpenFlow10,OpenFlow13"  # the controller takes 1.3, and a bare ovs-ofctl 1.0
SYS_PIDFD_GETFD = 438
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33


class Switch(OVSSwitch):  # type: ignore[misc]
    """Open vSwitch with OpenFlow 1.3: in the kernel if it has the module, else in userspace."""

    def __init__(self, name: str, **options: Any) -> None:
        datapath = "kernel" if has_kernel_datapath() else "user"
        defaults = {"datapath": datapath, "protocols": PROTOCOLS, "batch": True}
        super().__init__(name, **defaults | options)


@contextmanager
def private_network() -> Iterator[None]:
    """Run the block in an empty network namespace, in which Mininet can start."""
    isolate()
    # Mininet's own first step would raise limits for the whole machine. Ours are enough.
    Mininet.inited = True
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 16384)), hard))
    with linux.network_namespace(None):
        with suppress(FileNotFoundError):  # or each switch port would send its own IPv6 chatter
            Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        linux.run("ip", "link", "set", "lo", "up")
        yield


@contextmanager
def sandbox() -> Iterator[None]:
    """Run the block with a network namespace and an Open vSwitch of its own.

    Nothing that it starts outlives the program, even if that is killed.
    """
    with private_network(), ExitStack() as stack:
        directory = Path(stack.enter_context(scratch_directory()))
        # Without a timeout, Mininet's ovs-vsctl waits for ever on an ovs-vswitchd that has died.
        timeout = str(linux.TIMEOUT)
        stack.enter_context(_environment(OVS_RUNDIR=str(directory), OVS_CTL_TIMEOUT=timeout))
        database, address = directory / "conf.db", directory / "db.sock"
        linux.run("ovsdb-tool", "create", database)
        server = Daemon("ovsdb-server", ["ovsdb-server", database, f"--remote=punix:{address}"])
        stack.callback(server.stop)
        wait_until(address.exists, lambda: f"ovsdb-server didn't start. {server.log()}")
        linux.run("ovs-vsctl", "--retry", "--timeout=10", "--no-wait", "init")
        switches = Daemon("ovs-vswitchd", ["ovs-vswitchd", "--pidfile", "-vsyslog:off"])
        stack.callback(switches.stop)
        try:
            yield
        except Error:
            switches.check()  # if it has died, that is the cause
            raise


def enlarge_buffers() -> None:
    """Give the sandbox's userspace datapath the queues of a real switch.

    It has no setting for them. By default each port holds 90 frames, and all ports share that much
    for sending, so one rate-limited link could starve the others.
    """
    pid = int((Path(os.environ["OVS_RUNDIR"]) / "ovs-vswitchd.pid").read_text())
    process = os.pidfd_open(pid)
    for entry in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):  # it may have been closed since
            if not str(entry.readlink()).startswith("socket:"):
                continue
            copy = linux.call("syscall", SYS_PIDFD_GETFD, process, int(entry.name), 0)
            with socket.socket(fileno=copy) as theirs:
                if theirs.family == socket.AF_PACKET:
                    theirs.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2 << 20)
                    theirs.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 64 << 20)
    os.close(process)


@contextmanager
def _environment(**variables: str) -> Iterator[None]:
    before = os.environ.copy()
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)

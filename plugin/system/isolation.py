"""Private PID and mount namespaces, so that a lab leaves nothing behind however it ends.

When the first process of a PID namespace dies, the kernel kills all others in it, and their
network namespaces and mounts go with them. That first process is tied to the one the user started:

    the user's process  →  init  →  the caller, carrying on  →  switches, hosts, agents, …
"""

import ctypes
import os
import signal
import sys
from functools import cache
from pathlib import Path
from typing import NoReturn

from nps2.hostagents import linux
from nps2.plugin.system.doctor import require_lab

SCRATCH = Path("/run/nps2")  # an empty directory outside, a private tmpfs inside

CLONE_NEWNS, CLONE_NEWPID = 0x00020000, 0x20000000
MS_REC, MS_PRIVATE = 1 << 14, 1 << 18
PR_SET_PDEATHSIG = 1
RELAYED = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}


@cache
def isolate() -> None:
    """Carry on in private namespaces. Call it before starting threads; again, it does nothing."""
    require_lab()
    SCRATCH.mkdir(exist_ok=True)
    sys.stdout.flush()
    unblocked = signal.pthread_sigmask(signal.SIG_BLOCK, {*RELAYED, signal.SIGCHLD})
    linux.call("unshare", CLONE_NEWPID)
    if init := os.fork():
        _supervise(init)
    linux.call("prctl", PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    linux.call("unshare", CLONE_NEWNS)
    linux.call("mount", None, b"/", None, ctypes.c_ulong(MS_REC | MS_PRIVATE), None)
    linux.call("mount", b"proc", b"/proc", b"proc", ctypes.c_ulong(0), None)
    linux.call("mount", b"tmpfs", bytes(SCRATCH), b"tmpfs", ctypes.c_ulong(0), b"mode=700")
    if caller := os.fork():
        _supervise(caller)
    signal.pthread_sigmask(signal.SIG_SETMASK, unblocked)


def _supervise(child: int) -> NoReturn:
    """Pass signals on to `child`, reap orphans, and exit as it does."""
    while True:
        received = signal.sigwaitinfo({*RELAYED, signal.SIGCHLD})
        if received.si_signo in RELAYED:
            if received.si_code <= 0:  # sent by a process: the terminal's reach the child anyway
                os.kill(child, received.si_signo)
            continue
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                code = os.waitstatus_to_exitcode(ended[1])
                os._exit(code if code >= 0 else 128 - code)

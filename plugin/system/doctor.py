"""What this machine has, and lacks, for running labs."""

import os
import shutil
import subprocess
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from nps2.errors import Error
from nps2.kernels import isal

# Each program that a lab runs, with its Debian package.
PROGRAMS = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "mnexec": "mininet",
    "ip": "iproute2",
    "tc": "iproute2",
    "ifconfig": "net-tools",
    "ethtool": "ethtool",
    "nft": "nftables",
}


@dataclass(frozen=True)
class Finding:
    subject: str
    present: bool
    required: bool
    remedy: str  # what to do, or what happens instead, if it is absent


def examine() -> list[Finding]:
    return [
        *_requirements(),
        Finding("Ryu", bool(find_spec("ryu")), False, "os-ken runs the app; ./run installs Ryu"),
        Finding("ISA-L", bool(isal()), False, "numpy codes, more slowly; apt install libisal2"),
        Finding(
            "iperf3", bool(shutil.which("iperf3")), False, "no TCP figures; apt install iperf3"
        ),
        Finding("kernel datapath", has_kernel_datapath(), False, "switches run in userspace"),
        Finding("netem", has_netem(), False, "links are delayed in userspace"),
    ]


def require_lab() -> None:
    """Raise an error that lists all that a lab needs and doesn't have."""
    missing = [f"{f.subject}: {f.remedy}" for f in _requirements() if not f.present]
    if missing:
        raise Error("\n  ".join(["A lab can't start here. It needs:", *missing]))


def require_program(name: str, package: str) -> None:
    if not shutil.which(name):
        raise Error(f"This needs {name}: apt install {package}")


@cache
def has_kernel_datapath() -> bool:
    return Path("/sys/module/openvswitch").exists() or _succeeds("modprobe", "openvswitch")


@cache
def has_netem() -> bool:
    if os.geteuid() != 0:
        return _succeeds("/sbin/modinfo", "sch_netem")
    return _succeeds("unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem")


def _requirements() -> list[Finding]:
    root = os.geteuid() == 0
    findings = [
        Finding("root", root, True, "run it with sudo"),
        Finding("/dev/net/tun", Path("/dev/net/tun").exists(), True, "modprobe tun"),
    ]
    if root and shutil.which("unshare"):
        allowed = _succeeds("unshare", "--net", "--mount", "true")
        findings.append(Finding("namespaces", allowed, True, "use a VM, or a privileged container"))
    # sudo adds the system's directories to the path, so without root they are searched too.
    path = os.environ.get("PATH", os.defpath) + ("" if root else ":/usr/sbin:/sbin")
    for package in dict.fromkeys(PROGRAMS.values()):
        programs = [program for program in PROGRAMS if PROGRAMS[program] == package]
        present = all(shutil.which(program, path=path) for program in programs)
        name = "Open vSwitch" if package == "openvswitch-switch" else ", ".join(programs)
        findings.append(Finding(name, present, True, f"apt install {package}"))
    return findings


def _succeeds(*command: str) -> bool:
    if not shutil.which(command[0]):
        return False
    return subprocess.run(command, capture_output=True, check=False).returncode == 0

"""What can be done to a link: cut it, slow it, delay it, or spoil its frames.

Frames are caught as they leave an interface. A userspace switch reads its ports before any hook
on the way in could act.
"""

import json
import subprocess
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import Field

from nps2.errors import Error
from nps2.hostagents import linux
from nps2.plugin.faults import delay_line
from nps2.plugin.system.doctor import has_netem
from nps2.plugin.system.processes import PYTHON, inside
from nps2.settings import Settings

FRAME = 1514  # bytes


class Impairment(Settings):
    """What is wrong with one direction of a link."""

    delay: float = Field(0, ge=0, le=10_000, description="added delay in ms")
    jitter: float = Field(0, ge=0, le=10_000, description="up to this many ms more: reorders")
    loss: float = Field(0, ge=0, le=1, description="share of frames dropped")
    duplicate: float = Field(0, ge=0, le=1, description="share of frames sent twice")
    damage: float = Field(0, ge=0, le=1, description="share of frames altered or cut short")
    rate: float | None = Field(None, ge=0.01, description="Mbit/s")


SOUND = Impairment()
SILENT = Impairment(loss=1)


def set_carrier(interfaces: Iterable[Any], up: bool) -> None:
    """Take Mininet interfaces up or down, with as little time between them as can be."""
    by_place: dict[tuple[str, ...], str] = {}
    for interface in interfaces:
        place = inside(interface.node) if interface.node.inNamespace else ()
        command = f"link set dev {interface} {'up' if up else 'down'}\n"
        by_place[place] = by_place.get(place, "") + command
    for place, commands in by_place.items():
        linux.run(*place, "ip", "-batch", "-", input=commands)


class Impairments:
    """Those in force on the switches' interfaces."""

    def __init__(self) -> None:
        self.current: dict[str, Impairment] = {}
        self._line: subprocess.Popen[str] | None = None

    def set(self, wanted: Mapping[str, Impairment]) -> None:
        """Change them all at one instant, as far as nftables is concerned."""
        rules, qdiscs, for_line = [], [], {}
        for name, impairment in wanted.items():
            before, self.current[name] = self.current.get(name, SOUND), impairment
            if _qdisc(impairment) != _qdisc(before):
                if _qdisc(before):
                    qdiscs.append(f"qdisc del dev {name} root")
                if _qdisc(impairment):
                    qdiscs.append(f"qdisc replace dev {name} root {_qdisc(impairment)}")
            if _needs_line(impairment):
                for_line[name] = impairment.model_dump()
            if _verdicts(name, impairment) != _verdicts(name, before):
                chain = f"netdev nps2 {name}"
                hook = f'{{ type filter hook egress device "{name}" priority 0; }}'
                rules += [f"add chain {chain} {hook}", f"flush chain {chain}"]
                rules += [f"add rule {chain} {verdict}" for verdict in _verdicts(name, impairment)]
        if for_line:
            self._tell_line(for_line)
        if rules:
            linux.run("nft", "-f", "-", input="\n".join(["add table netdev nps2", *rules, ""]))
        if qdiscs:
            linux.run("tc", "-batch", "-", input="\n".join([*qdiscs, ""]))

    def close(self) -> None:
        if self._line:
            with self._line:
                self._line.kill()

    def _tell_line(self, impairments: dict[str, Any]) -> None:
        self._line = self._line or subprocess.Popen(
            [*PYTHON, delay_line.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        assert self._line.stdin and self._line.stdout
        print(json.dumps(impairments), file=self._line.stdin, flush=True)
        if not self._line.stdout.readline():
            raise Error("The program that delays frames has stopped.")


def _by_netem(impairment: Impairment) -> bool:
    plain = not (impairment.jitter or impairment.duplicate or impairment.damage)
    return bool(impairment.delay) and plain and impairment.loss in (0, 1) and has_netem()


def _needs_line(impairment: Impairment) -> bool:
    harms = any(impairment.model_dump(exclude={"rate"}).values())
    return harms and impairment.loss < 1 and not _by_netem(impairment)


def _verdicts(interface: str, impairment: Impairment) -> list[str]:
    if _needs_line(impairment):
        back = f"meta mark {delay_line.MARK} meta mark set 0 accept"
        return [back, f'fwd to "{delay_line.tap_name(interface)}"']
    return ["drop"] if impairment.loss == 1 else []


def _qdisc(impairment: Impairment) -> str:
    delay = f"netem delay {impairment.delay:f}ms" if _by_netem(impairment) else ""
    if not impairment.rate:
        return delay and f"{delay} limit {delay_line.MOST_HELD}"
    rate, bytes_a_ms = f"rate {impairment.rate}mbit", impairment.rate * 1000 / 8
    queue = max(100 * FRAME, int(bytes_a_ms * 50))
    if delay:  # netem counts frames, those in flight too; take them to be a quarter full
        return f"{delay} {rate} limit {int((queue + bytes_a_ms * impairment.delay) * 4 / FRAME)}"
    return f"tbf {rate} burst {max(4 * FRAME, int(bytes_a_ms * 5))} limit {queue}"

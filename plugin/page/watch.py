"""What the page shows: two streams through a lab, and the counters that they move."""

import time
from collections import deque
from dataclasses import asdict
from enum import StrEnum
from typing import Any

from nps2.experiments.lab.lab import Lab
from nps2.experiments.traffic.streams import UdpStream
from nps2.plugin.faults.links import LinkState
from nps2.settings import End
from nps2.topologies import layout

PACKET_RATE = 2000  # a second, in each stream: light enough to leave the browser a core
STREAM_SECONDS = 3600  # then the counts start again
SHOWN_EVENTS = 9


class Action(StrEnum):
    CUT = "cut"
    SILENT = "silent"
    HEAL = "heal"
    RESET = "reset"  # heal everything, and count from zero


class Watch:
    """Not for two threads at once."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._states = lab.links.states()
        self._streams: dict[str, UdpStream] = {}
        self._restart()

    def close(self) -> None:
        for stream in self._streams.values():
            stream.close()

    def chart(self) -> dict[str, Any]:
        """What doesn't change: the nodes, the links, and which path each belongs to."""
        lab, topology = self._lab, self._lab.plan.topology
        paths = range(1, len(lab.plan.paths) + 1)
        owners = {end: path for path in paths for link in lab.route(path) for end in link}
        at, order = layout.positions(topology), topology.dpids
        ends = {node for path in lab.plan.paths for node in path.ends}
        return {
            "name": topology.name,
            "scheme": lab.group.scheme.upper(),
            "failures": lab.group.failures,
            "geographic": topology.geographic,
            "colours": [layout.colour(path) for path in paths],
            "nodes": [
                {"name": name, "x": at[node][0], "y": at[node][1], "end": node in ends}
                for node, name in topology.names.items()
            ],
            "links": [
                {
                    "a": order[link.a] - 1,
                    "b": order[link.b] - 1,
                    "bend": bend,
                    "path": owners.get(lab.links[index][0]),
                    "middle": any(lab.links[index][0] in lab.middle(path) for path in paths),
                }
                for index, (link, bend) in enumerate(
                    zip(topology.links, layout.bends(topology), strict=True)
                )
            ],
        }

    def act(self, action: Action, link: int | None) -> None:
        """On a link, by its index in the chart. Without one, `heal` mends all."""
        links, now = self._lab.links, time.monotonic()
        if action is Action.RESET or link is None:
            self._lab.heal()
        elif action is Action.HEAL:
            links.heal([links[link]])
        else:
            links.cut([links[link]], silent=action is Action.SILENT)
        self._note_changes(now)
        if action is Action.RESET:
            self._restart()

    def state(self) -> dict[str, Any]:
        now = time.monotonic()
        if now > self._started_at + STREAM_SECONDS - 5:
            self._restart()
        self._note_changes(now)
        status = self._lab.status()
        collector = status.agents[End.SINK]
        events = [*self._changes, *((e.time, f"path {e.path}: {e.what}") for e in collector.events)]
        return {
            "seconds": now - self._started_at,
            "margin": status.margin,
            "problem": status.problem,
            "links": self._states,
            "paths": [path.state for path in status.paths],
            "rounds": collector.rounds,
            "streams": {name: asdict(stream.figures()) for name, stream in self._streams.items()},
            "events": [
                {"seconds": at - self._started_at, "what": what}
                for at, what in sorted(events)[-SHOWN_EVENTS:]
                if at >= self._started_at
            ],
        }

    def _restart(self) -> None:
        self.close()
        lab, rate = self._lab, min(PACKET_RATE, self._lab.packet_rate)
        hosts = {"protected": lab.clients()[0], "rerouted": lab.plain_hosts()}
        self._streams = {name: UdpStream(*hosts[name], STREAM_SECONDS, rate) for name in hosts}
        self._changes: deque[tuple[float, str]] = deque(maxlen=SHOWN_EVENTS)
        self._started_at = time.monotonic()

    def _note_changes(self, now: float) -> None:
        topology, before, self._states = (
            self._lab.plan.topology,
            self._states,
            self._lab.links.states(),
        )
        for link, old, new in zip(topology.links, before, self._states, strict=True):
            if new is not old:
                what = "healed" if new is LinkState.UP else new
                self._changes.append(
                    (now, f"link {topology.names[link.a]} – {topology.names[link.b]} {what}")
                )

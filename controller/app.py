"""The Ryu app: turns OpenFlow 1.3 messages into the coordinator's events, and commands back.

It runs on Ryu or os-ken, whichever loads it. Under a manager other than `nps2 controller`, the
variable NPS2_CONFIG may name a settings file.
"""

import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nps2.controller import coordinator, rules, server
from nps2.controller.framework import (
    FRAMEWORK,
    BaseApp,
    events,
    handler,
    hub,
    is_up,
    ofp,
    on,
    output,
    parser,
)
from nps2.controller.rules import Port, Rule
from nps2.controller.settings import ControllerSettings
from nps2.controller.status import ControllerStatus
from nps2.files import read_config
from nps2.topologies import load

TICK = 0.05  # seconds


@dataclass
class Switch:
    """A connection, with what the switch has told so far of its ports and our rules."""

    datapath: Any
    ports: dict[int, bool] = field(default_factory=dict)
    rules: list[Rule] = field(default_factory=list)
    asked: set[int] = field(default_factory=set)  # other apps' replies reach us too

    def ask(self, request: Any) -> None:
        self.asked.add(self.datapath.set_xid(request))
        self.datapath.send_msg(request)


class Nps2(BaseApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, nps2: ControllerSettings | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        config = Path(os.environ["NPS2_CONFIG"]) if "NPS2_CONFIG" in os.environ else None
        settings = nps2 or ControllerSettings.parse(read_config(config)["controller"], str(config))
        chart = load(settings.topology) if settings.topology else None
        self._logic = coordinator.Coordinator(time.time_ns() // 1_000_000, chart)
        self._switches: dict[int, Switch] = {}
        self._lock = threading.Lock()  # os-ken's threads are real
        self._server = server.listen(settings.status_listen, settings.status_port, self._status)

    def start(self) -> None:
        super().start()
        hub.spawn(self._server.serve)
        hub.spawn(self._keep_time)

    @on(events.EventOFPStateChange, handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER)
    def _state_change(self, event: Any) -> None:
        datapath, known = event.datapath, self._switches.get(event.datapath.id)
        connected = event.state == handler.MAIN_DISPATCHER
        if known and (connected or known.datapath is datapath):  # the old one may end later
            self._run(self._logic.switch_left, datapath.id)
        if connected:
            self._switches[datapath.id] = switch = Switch(datapath)
            switch.ask(parser.OFPPortDescStatsRequest(datapath))
            ours = {"cookie": rules.COOKIE, "cookie_mask": rules.COOKIE_MASK}
            switch.ask(parser.OFPFlowStatsRequest(datapath, **ours))

    @on([events.EventOFPPortDescStatsReply, events.EventOFPFlowStatsReply])
    def _description(self, event: Any) -> None:
        message, switch = event.msg, self._switches[event.msg.datapath.id]
        if message.xid not in switch.asked:
            return
        if isinstance(message, parser.OFPFlowStatsReply):
            switch.rules += map(_rule, message.body)
        else:
            switch.ports |= {p.port_no: is_up(p) for p in message.body if p.port_no < ofp.OFPP_MAX}
        if not message.flags & ofp.OFPMPF_REPLY_MORE:
            switch.asked.remove(message.xid)
            if not switch.asked:
                self._run(self._logic.switch_joined, switch.datapath.id, switch.ports, switch.rules)

    @on(events.EventOFPPortStatus)
    def _port_status(self, event: Any) -> None:
        message, port = event.msg, Port(event.msg.datapath.id, event.msg.desc.port_no)
        if port.number < ofp.OFPP_MAX:
            up = message.reason != ofp.OFPPR_DELETE and is_up(message.desc)
            self._run(self._logic.port_changed, port, up)
            self._switches[port.switch].ports[port.number] = up  # in case it is still joining

    @on(events.EventOFPPacketIn)
    def _packet_in(self, event: Any) -> None:
        message = event.msg
        if message.cookie == rules.COOKIE:
            port = Port(message.datapath.id, message.match["in_port"])
            self._run(self._logic.packet_in, port, bytes(message.data))

    @on(events.EventOFPFlowRemoved)
    def _flow_removed(self, event: Any) -> None:
        message = event.msg
        if message.cookie & rules.COOKIE_MASK == rules.COOKIE:
            match = frozenset(message.match.items())
            self._run(self._logic.rule_removed, message.datapath.id, message.cookie, match)

    @on(events.EventOFPBarrierReply)
    def _barrier_reply(self, event: Any) -> None:
        switch = self._switches[event.msg.datapath.id]
        if event.msg.xid in switch.asked:
            switch.asked.remove(event.msg.xid)
            self._run(self._logic.barrier_answered, switch.datapath.id)

    @on(events.EventOFPErrorMsg)
    def _error(self, event: Any) -> None:
        message = event.msg  # it quotes the request, whose cookie follows the OpenFlow header
        cookie = int.from_bytes(message.data[ofp.OFP_HEADER_SIZE :][:8])
        if cookie & rules.COOKIE_MASK == rules.COOKIE:
            self.logger.error("Switch %s refused a rule: %s", message.datapath.id, message)

    def _keep_time(self) -> None:
        while self.is_active:
            try:
                self._run(self._logic.tick)
            except Exception:  # as the framework does for a handler: show it, and go on
                self.logger.exception("nps2 failed while reviewing its groups")
            hub.sleep(TICK)

    def _status(self) -> ControllerStatus:
        with self._lock:
            return self._logic.status(FRAMEWORK, time.monotonic())

    def _run(self, event: Callable[..., list[coordinator.Command]], *args: Any) -> None:
        with self._lock:
            for command in event(*args, time.monotonic()):
                switch = self._switches[command.switch]
                if isinstance(command, coordinator.Barrier):
                    switch.ask(parser.OFPBarrierRequest(switch.datapath))
                else:
                    switch.datapath.send_msg(_message(switch.datapath, command))


def _rule(flow: Any) -> Rule:
    actions = [action for step in flow.instructions for action in getattr(step, "actions", ())]
    port = next((action.port for action in actions if hasattr(action, "port")), 0)
    return Rule(flow.cookie, frozenset(flow.match.items()), port)


def _message(
    datapath: Any, command: coordinator.Add | coordinator.Remove | coordinator.Send
) -> Any:
    if isinstance(command, coordinator.Send):
        actions = [parser.OFPActionOutput(command.port)]
        return parser.OFPPacketOut(
            datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, command.frame
        )
    rule = command.rule
    return parser.OFPFlowMod(
        datapath,
        command=ofp.OFPFC_ADD if isinstance(command, coordinator.Add) else ofp.OFPFC_DELETE_STRICT,
        cookie=rule.cookie,
        cookie_mask=rules.COOKIE_MASK,
        priority=rules.PRIORITY,
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=output(rule.output),
        flags=ofp.OFPFF_SEND_FLOW_REM,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
    )

"""Somebody else's Ryu app, for two_groups.py: it drops telnet."""

from ryu.base.app_manager import RyuApp
from ryu.controller.handler import CONFIG_DISPATCHER, set_ev_cls
from ryu.controller.ofp_event import EventOFPSwitchFeatures


class Firewall(RyuApp):
    @set_ev_cls(EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def drop_telnet(self, event):
        switch = event.msg.datapath
        telnet = switch.ofproto_parser.OFPMatch(eth_type=0x0800, ip_proto=6, tcp_dst=23)
        switch.send_msg(switch.ofproto_parser.OFPFlowMod(switch, cookie=0xF1, match=telnet))

"""Ordinary forwarding between two hosts of a lab, to hold beside protection by coding."""

from enum import StrEnum

from nps2.settings import End

COOKIE = 0xBA5E
HOSTS = {End.SOURCE: "plainsrc", End.SINK: "plaindst"}
ADDRESSES = {End.SOURCE: "10.1.0.1", End.SINK: "10.1.0.2"}
MACS = {End.SOURCE: "02:50:00:00:00:01", End.SINK: "02:50:00:00:00:02"}
REROUTE_CHART = "NPS2_REROUTE_CHART"  # the variable that tells the reroute app its network


class Baseline(StrEnum):
    NONE = "none"
    REROUTE = "reroute"
    FAST_FAILOVER = "fast-failover"
    FAST_FAILOVER_BFD = "fast-failover-bfd"

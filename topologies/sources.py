"""Turns what a user names into a topology."""

from nps2.topologies.generators import parallel
from nps2.topologies.graph import Topology


def load(name: str) -> Topology:
    return parallel(int(name.removeprefix("parallel:")))

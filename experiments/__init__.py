"""Protection in Mininet: for your own network, or as a ready-made lab."""

from nps2.experiments.controller import Controller
from nps2.experiments.ovs import Switch, sandbox
from nps2.experiments.plugin import Protection, protect

__all__ = ["Controller", "Protection", "Switch", "protect", "sandbox"]

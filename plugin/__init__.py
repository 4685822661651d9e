"""nps2 on any Mininet network."""

from nps2.plugin.nodes.controller import Controller
from nps2.plugin.protection import Protection, protect
from nps2.plugin.system.sandbox import Switch, sandbox

__all__ = ["Controller", "Protection", "Switch", "protect", "sandbox"]

"""Protection in Mininet: for your own network, or as a ready-made lab."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nps2.experiments.controller import Controller
    from nps2.experiments.ovs import Switch, sandbox
    from nps2.experiments.plugin import Protection, protect

__all__ = ["Controller", "Protection", "Switch", "protect", "sandbox"]

_MODULES = {
    "Controller": "controller",
    "Protection": "plugin",
    "Switch": "ovs",
    "protect": "plugin",
    "sandbox": "ovs",
}


def __getattr__(name: str) -> Any:
    """Import on first use. The reroute app is in this package, and Mininet fails under Ryu."""
    if name not in _MODULES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

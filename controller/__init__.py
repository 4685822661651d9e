"""Plans paths, and installs them through Ryu. The app is `nps2.controller.app`."""

from nps2.controller.planning.flow import PlannedPath, TooFewPathsError
from nps2.controller.planning.planner import plan
from nps2.controller.planning.plans import Plan

__all__ = ["Plan", "PlannedPath", "TooFewPathsError", "plan"]

"""Plans disjoint paths, and installs them through Ryu. The app is `nps2.controller.app`."""

from nps2.controller.planning.planner import Plan, PlannedPath, TooFewPathsError, plan

__all__ = ["Plan", "PlannedPath", "TooFewPathsError", "plan"]

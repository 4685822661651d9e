"""The arguments that say which network to protect, and how."""

import argparse

from nps2.cli import flags
from nps2.controller.planner import plan
from nps2.controller.settings import ControllerSettings
from nps2.experiments.lab import Lab
from nps2.settings import Group
from nps2.topologies import load


def add_lab_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, Group, only=Group.model_fields.keys() - {"id", "mtu"})
    flags.add(parser, ControllerSettings, only=["framework"])


def read_lab(options: argparse.Namespace, ordinary: bool = False) -> Lab:
    group = flags.read(options, Group, {"paths": 6})
    found = plan(load(f"parallel:{group.paths}"), "S", "R", group.paths, failures=group.failures)
    return Lab(found, group, flags.read(options, ControllerSettings).framework, ordinary)

"""The arguments that say which network to protect, and how."""

import argparse

from nps2.cli import flags
from nps2.experiments.lab import Lab
from nps2.experiments.settings import Network
from nps2.settings import Group


def add_lab_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(parser, Network, positional=["topology"])
    flags.add(parser, Group, only=Group.model_fields.keys() - {"id", "mtu"})


def read_lab(options: argparse.Namespace, ordinary: bool = False) -> Lab:
    return Lab(flags.read(options, Network), flags.read(options, Group), ordinary)

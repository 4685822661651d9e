"""nps2 ryu-manager"""

import argparse

from nps2.controller import manager


def configure(parser: argparse.ArgumentParser) -> None:
    """The arguments are ryu-manager's."""


def run(options: argparse.Namespace) -> None:
    manager.run_ryu_manager(options.rest)

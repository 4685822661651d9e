"""nps2 mn"""

import argparse

from nps2.plugin import mn


def configure(parser: argparse.ArgumentParser) -> None:
    """The arguments are mn's."""


def run(options: argparse.Namespace) -> None:
    mn.run(options.rest)

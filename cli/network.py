"""The arguments that say which network to protect, and how."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from nps2 import flags, progress
from nps2.experiments import rivals
from nps2.experiments.lab.lab import Lab
from nps2.experiments.lab.race import Race
from nps2.experiments.lab.settings import Network
from nps2.plugin.page.server import Page, listen
from nps2.plugin.system.doctor import require_lab
from nps2.settings import Group


def add_lab_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add(
        parser, Network, only=Network.model_fields.keys() - {"bfd_ms"}, positional=["topology"]
    )
    flags.add(parser, Group, only=Group.model_fields.keys() - {"id"})
    parser.add_argument("--web", action="store_true", help="serve a page that shows the lab live")
    parser.add_argument(
        "--web-port", type=int, default=8080, metavar="PORT", help="on loopback (default: 8080)"
    )


def read_lab(options: argparse.Namespace, baseline: rivals.Rival | None = None) -> Lab:
    """With a page, the ordinary stream that it shows is rerouted."""
    baseline = rivals.REROUTE if options.web else baseline
    with progress.shown():
        return Lab(flags.read(options, Network), flags.read(options, Group), baseline)


@contextmanager
def running(lab: Lab, options: argparse.Namespace) -> Iterator[Page | None]:
    """Run a lab, and its page if one is wanted."""
    if not options.web:
        with lab:
            yield None
        return
    require_lab()
    with listen(options.web_port) as listeners, lab, Page(Race(lab), listeners) as page:
        print(f"Open {page.address}", flush=True)
        yield page

"""nps2 agent"""

import argparse
import logging
from pathlib import Path

from nps2 import flags
from nps2.files import read_config
from nps2.hostagents.agent import Agent
from nps2.hostagents.settings import AgentSettings
from nps2.settings import End, Group


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--end", required=True, choices=[end.value for end in End])
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="a TOML file; flags override it"
    )
    flags.add(parser, AgentSettings)
    flags.add(parser, Group)


def run(options: argparse.Namespace) -> None:
    config, end = read_config(options.config), End(options.end)
    group = flags.read(options, Group, config["group"], f"{options.config} [group]")
    settings = flags.read(options, AgentSettings, config[end], f"{options.config} [{end}]")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    Agent(group, end, settings).run()

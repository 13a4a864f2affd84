"""The `torchsketch` command. Its flags are public; this package is not."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import torchsketch
from torchsketch.cli import _doctor, _resistance


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torchsketch", description=torchsketch.__doc__)
    parser.add_argument("--version", action="version", version=torchsketch.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _doctor.add_command(commands)
    _resistance.add_command(commands)
    options = parser.parse_args(arguments)
    return int(options.run(options))

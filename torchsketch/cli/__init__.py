"""The `torchsketch` command. Its flags are public; this package is not."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence

import torchsketch
from torchsketch._core import ConvergenceError
from torchsketch.cli import _bench, _doctor, _resistance


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torchsketch", description=torchsketch.__doc__)
    parser.add_argument("--version", action="version", version=torchsketch.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    _bench.add_command(commands)
    _doctor.add_command(commands)
    _resistance.add_command(commands)
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, MemoryError, ConvergenceError) as error:
        print(f"torchsketch {options.command}: {error}", file=sys.stderr)
        return 1

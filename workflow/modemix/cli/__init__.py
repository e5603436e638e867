"""The `modemix` command. Each subcommand is a function that gets the parsed arguments."""

import argparse
import logging
import sys
from collections.abc import Sequence

from modemix.cli import fit, inspect, runs, spectra
from modemix.errors import InputError
from modemix.version import __version__


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="modemix", description="Transfer matrices for CMB spectra.")
    top.add_argument("--version", action="version", version=f"modemix {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    runs.register(commands)
    spectra.register(commands)
    fit.register(commands)
    inspect.register(commands)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    parsed, log = parser().parse_args(arguments), logging.getLogger("modemix")
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        parsed.command(parsed)
    except (InputError, OSError) as error:
        print(f"modemix: {error}", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0

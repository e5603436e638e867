"""Declaring subcommands."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import Any


def add_command(commands: Any, function: Callable[[Namespace], None]) -> ArgumentParser:
    """A subcommand with the function's name, and its docstring for help."""
    name, text = function.__name__.replace("_", "-"), function.__doc__
    parser: ArgumentParser = commands.add_parser(name, help=text, description=text)
    parser.set_defaults(command=function)
    return parser


def add_map_reading(parser: ArgumentParser) -> None:
    """The flags that say what a map holds, whatever its header says."""
    parser.add_argument("--units", help="K, mK or uK, if the maps do not say")
    parser.add_argument("--ordering", help="ring or nested, if the maps do not say")
    parser.add_argument("--column", help="the maps' columns: T alone, Q,U or T,Q,U")
    parser.add_argument("--convention", help="cosmo or iau, if the maps do not say")
    parser.add_argument("--frame", help="equatorial, galactic or ecliptic, if the maps do not say")

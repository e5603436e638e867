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

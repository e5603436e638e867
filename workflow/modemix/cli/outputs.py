"""What subcommands check before they write."""

from argparse import Namespace
from pathlib import Path

from modemix.errors import InputError


def require_new_name(arguments: Namespace, *read: str | None) -> None:
    """Refuse an output that would replace one of the files that are `read`."""
    if any(name and Path(name).resolve() == Path(arguments.output).resolve() for name in read):
        raise InputError(f"{arguments.output}: it is also an input. Give the output another name.")

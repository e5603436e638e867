"""The column that a setting picks, by name or by number."""

from collections.abc import Mapping
from pathlib import Path

from modemix.errors import InputError


def list_columns(names: Mapping[int, str]) -> str:
    """Columns, keyed by position from 0, as a setting can name them."""
    every = [name.upper() for name in names.values()]
    listed = [
        name if name and every.count(name.upper()) == 1 else f"{index + 1} {name and f'({name})'}"
        for index, name in names.items()
    ]
    return ", ".join(name.strip() for name in listed[:12]) + ", …" * (len(listed) > 12)


def pick_column(path: str | Path, key: str, wanted: str | int, names: Mapping[int, str]) -> int:
    """The position from 0 of the column that the setting `key` names, or numbers from 1."""
    text = str(wanted).strip()
    found = [index for index, name in names.items() if name and name.upper() == text.upper()]
    if not found and text.isdecimal() and int(text) - 1 in names:
        found = [int(text) - 1]
    if len(found) == 1:
        return found[0]
    cause = "several columns are named" if found else "there is no column of values"
    raise InputError(f"{path}: {cause} {wanted!r}. Set {key} to one of {list_columns(names)}.")

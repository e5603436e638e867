"""Tables whose rows mix words and numbers: the cells of their lines, or Astropy's ECSV."""

import csv
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.limits import MAX_LINES
from modemix.files.tables.text import CELL_ERROR
from modemix.spectra import Array

#: In the order in which they are tried. A space stands for any white space.
SEPARATORS = "|;\t, "
_LONGEST_LINE = 10_000


def filled_lines(path: str | Path, text: str) -> Iterator[tuple[int, str]]:
    """Each line that holds more than separators, with its number."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: more than the limit of {MAX_LINES} lines. Shorten the table.")
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{path}: line {number} is too long. Check that it is the right file.")
        if line.strip(SEPARATORS + '"\xa0\f'):
            yield number, line


def is_comment(line: str) -> bool:
    return bool(re.match(rf"(?!{CELL_ERROR})#", line.lstrip(' \t"')))


def cells_of(line: str, separator: str) -> list[str]:
    """Less the empty ones at its end."""
    line = " ".join(line.split()) if separator == " " else line
    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def require_width(path: str | Path, number: int, found: int, usual: int, *, last: bool) -> None:
    if found != usual:
        cut = last and found < usual
        raise InputError(
            f"{path}: line {number} has {found} fields, where {usual} are expected. "
            + ("The file looks cut off: copy it again." if cut else "Correct or remove it.")
        )


def is_ecsv(text: str) -> bool:
    return text.lstrip().lower().startswith("# %ecsv")


def read_ecsv(path: str | Path, text: str) -> Any:
    """An Astropy table, with the names of its columns and metadata in lower case."""
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(text.lstrip().split("\n"), format="ascii.ecsv")
        table.rename_columns(table.colnames, [name.lower() for name in table.colnames])
    # Astropy lets through whatever a damaged header causes.
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:100]
        raise InputError(
            f"{path}: this ECSV table is cut off or damaged ({cause}). Copy or write it again."
        ) from error
    table.meta = {str(key).lower(): value for key, value in table.meta.items()}
    return table


def numbers_in(path: str | Path, name: str, values: Any, unit: str | None = None) -> Array:
    """An ECSV column or quantity, in `unit` if it has one of its own. Empty cells are NaN."""
    try:
        own = getattr(values, "unit", None)
        plain: Any = np.ma.asarray(getattr(values, "value", values), dtype=float)
        return np.asarray(plain.filled(np.nan)) * (own.to(unit) if own and unit else 1)
    except (TypeError, ValueError):
        wanted = "numbers" if unit is None else "angles"
        raise InputError(f"{path}: {name} does not hold {wanted}. Correct it.") from None

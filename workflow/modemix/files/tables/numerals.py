"""Numbers as Fortran, spreadsheets and other countries spell them."""

import re
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array

_PLAIN = str.maketrans({"−": "-", "–": "-", "'": None, "’": None})
_NUMBER = re.compile(
    r"[+-]?(?:[.,]?\d+(?:[.,]\d+)*\.?(?:[ed][+-]?\d+|[+-]\d{3})?|nan|inf(?:inity)?)"
)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?\d{1,3}(?:\s\d{3})+(?:[.,]\d+)?")


def _tidy(cell: str) -> str:
    cell = cell.translate(_PLAIN).lower()
    return re.sub(r"\s", "", cell) if _SPACED.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any spelling."""
    return _NUMBER.fullmatch(_tidy(cell)) is not None


def parse_rows(path: str | Path, rows: dict[int, list[str]]) -> Array:
    """Turn cells, keyed by line number, into an array. Empty cells become NaN."""
    try:
        return np.array(list(rows.values()), dtype=np.float64)
    except ValueError:
        decimal = _decimal_mark(path, rows)
    values = []
    for line, cells in rows.items():
        for cell in cells:
            try:
                values.append(_parse(_tidy(cell), decimal))
            except ValueError:
                raise InputError(
                    f"{path}: line {line} has {cell[:40]!r}, which is not a number. "
                    "Correct it, or start the line with # if it is a comment."
                ) from None
    return np.array(values).reshape(len(rows), -1)


def _parse(cell: str, decimal: str) -> float:
    if not cell:
        return np.nan
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        whole, mark, fraction = cell.partition(decimal)
        if not _GROUPED[grouping].fullmatch(whole):
            raise ValueError(cell)
        cell = whole.replace(grouping, "") + mark + fraction
    # Fortran drops the E to make room for a three-digit exponent.
    cell = re.sub(r"(?<=[\d.])(?=[+-]\d{3}$)", "e", cell)
    return float(cell.replace(",", ".").replace("d", "e"))


def _decimal_mark(path: str | Path, rows: dict[int, list[str]]) -> str:
    """The mark that the first unambiguous cell shows: 0,5 does, and 1,234 does not."""
    doubtful = None
    for line, cells in rows.items():
        for cell in map(_tidy, cells):
            marks = re.findall("[.,]", cell)
            if not marks or not is_number(cell):
                continue
            if not _GROUPED[marks[-1]].fullmatch(cell):
                return str(marks[-1])
            if marks[-1] == ",":
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{path}: line {doubtful[0]} has {doubtful[1]!r}, where the comma may mark decimals "
            "or thousands. Save the table with decimal points and no thousands separators."
        )
    return "."

"""The rows, columns and labels of a beam file, as text or FITS."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.fits import find_extensions, read_columns
from modemix.files.labels import ELL
from modemix.files.stream import is_fits
from modemix.files.tables.beam_labels import (
    ANGLE,
    POLARIZATION,
    TEMPERATURE,
    BeamLabel,
    beam_label,
    describes_profile,
)
from modemix.files.tables.multipoles import check_multipoles
from modemix.files.tables.text import read_table, split_names
from modemix.spectra import Array

_DESCRIBED = re.compile(r"\W*col(?:umn|\.)?\s*(\d+)\s*[:=-]\s*(.+)", re.IGNORECASE)


@dataclass(frozen=True)
class BeamTable:
    """A beam file whose rows are consecutive multipoles, in rising order."""

    ell: Array
    #: Shape (rows, columns), with every column of the file.
    values: Array
    #: The columns other than ℓ, by position. A column without a name has "".
    names: dict[int, str]
    comments: list[str]


def read_beam_table(path: str | Path) -> BeamTable:
    """Read a table in ℓ. Without a column of multipoles, the first row is ℓ = 0."""
    values, names, comments = _read_fits(path) if is_fits(path) else _read_text(path)
    names = names or [""] * values.shape[1]
    roles = [beam_label(name).role for name in names]
    ell_columns = [i for i, role in enumerate(roles) if role == ELL]
    if not ell_columns:
        counted = _counts(values[:, 0])
        if ANGLE in roles or describes_profile(comments) or (not counted and _has_angles(values)):
            raise InputError(
                f"{path}: this looks like a radial profile, not a function of ℓ. Give its "
                "transform B_ℓ (healpy.beam2bl makes it), with a column named ell."
            )
        ell_columns = [0] if counted else []
    ell = values[:, ell_columns[0]] if ell_columns else np.arange(len(values), dtype=np.float64)
    order = check_multipoles(path, ell, consecutive=True)
    others = {i: name for i, name in enumerate(names) if i not in ell_columns}
    if not others:
        raise InputError(f"{path}: there is only a column of ℓ. Give B_ℓ beside it.")
    return BeamTable(ell[order], values[order], others, comments)


def _counts(column: Array) -> bool:
    """Whether a column is one of multipoles: a beam is neither whole numbers nor ever rising."""
    column = column[np.isfinite(column)]
    steps = np.diff(column)
    return bool(
        steps.any() and ((steps >= 1).all() or (column.max() > 1 and not (column % 1).any()))
    )


def _has_angles(values: Array) -> bool:
    """Whether one of several columns climbs from about 0, in even steps or as the first."""
    for position, column in enumerate(values.T if min(values.shape) > 1 else ()):
        steps = np.diff(column)
        even = position == 0 or np.allclose(steps, steps[0], rtol=0.01, atol=0)
        if even and (steps > 0).all() and column[0] < 0.2 * column[-1]:
            return True
    return False


def _read_fits(path: str | Path) -> tuple[Array, list[str], list[str]]:
    """Planck keeps the temperature and polarization windows in extensions of their own."""
    extensions = find_extensions(path)
    first = next(extensions)
    if first.text("PIXTYPE") == "HEALPIX" and first.text("ORDERING"):
        raise InputError(f"{path}: this is a HEALPix map. Give a table of B_ℓ.")
    blocks, parts = [read_columns(first)], [first]
    for extension in extensions if first.is_table else ():
        alike = all(extension.text(key) == first.text(key) for key in ("NAXIS2", "TFORM1"))
        if extension.is_table and alike:
            blocks.append(read_columns(extension))
            parts.append(extension)
    every = [name for part in parts for name in part.names]
    names = [
        f"{part.text('EXTNAME')}_{name}"
        if every.count(name) > 1 and beam_label(name).role != ELL
        else name
        for part in parts
        for name in part.names
    ]
    comments = [first.text("EXTNAME"), *first.comments]
    # HEALPix's own beam files hold B_ℓ, and call it a window function.
    if names[:1] == ["TEMPERATURE"]:
        comments = [re.sub("(?i)window|power", "", line) for line in comments]
    return np.hstack(blocks), names, comments


def _read_text(path: str | Path) -> tuple[Array, list[str], list[str]]:
    table = read_table(path)
    values, header = table.values, list(table.header)
    width = values.shape[1]
    for line in reversed(header):
        names = split_names(line)
        labels = [beam_label(name) for name in names]
        if len(names) == width and _are_names(labels, counted=_counts(values[:, 0])):
            return values, names, [other for other in header if other != line]
        if len(names) > width and labels[0].role == ELL and labels[width].role == POLARIZATION:
            raise InputError(
                f"{path}: the column {names[width]} is empty. Fill it, or drop its name."
            )
    described = {int(m[1]): m[2] for line in header if (m := _DESCRIBED.match(line))}
    if set(described) == set(range(1, width + 1)):
        comments = [line for line in header if not _DESCRIBED.match(line)]
        return values, [described[number] for number in sorted(described)], comments
    return values, [], header


def _are_names(labels: list[BeamLabel], *, counted: bool) -> bool:
    """Whether a line of as many words as there are columns names them, and is not a title."""
    roles = {label.role for label in labels}
    if roles & {ELL, TEMPERATURE} or labels[0].role == ANGLE:
        return True
    return not counted and all(
        label.role or label.quantity or not label.band or re.search(r"\d", label.band)
        for label in labels
    )

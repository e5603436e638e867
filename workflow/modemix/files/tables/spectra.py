"""Measured spectra and bandpowers as text, and modemix's own format for them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.files.tables.interpret import interpret
from modemix.files.tables.sources import FORMAT_NAME, FORMAT_VERSION
from modemix.spectra import SPECTRA, Array

# Where a spreadsheet that splits a note at spaces, commas or semicolons would find a formula.
_FORMULA = re.compile(r'(?<![^ ,;])("*)(?=[=@]\S|[+-](?![-\d.e]*[])}]*(?:[ ,;:]|$)))')


def read_spectra(
    path: str | Path,
    *,
    columns: Sequence[str] | None = None,
    quantity: str | None = None,
    units: str | None = None,
) -> tuple[Array, Array]:
    """Read measured spectra or bandpowers, whose rows may be any multipoles.

    Parameters
    ----------
    path, columns, quantity, units
        As for `read_theory`. D_ℓ is converted at each row's ℓ.

    Returns
    -------
    ell : numpy.ndarray
        The multipoles or bin centres, in rising order.
    cl : numpy.ndarray
        C_ℓ in μK², of shape (6, len(ell)): TT, EE, BB, TE, EB and TB. Spectra that the file lacks
        are zero.
    """
    return interpret(path, columns=columns, quantity=quantity, units=units, theory=False)


def write_spectra(
    path: str | Path,
    ell: ArrayLike,
    cl: ArrayLike,
    *,
    notes: Iterable[str] = (),
    errors: ArrayLike | None = None,
) -> None:
    """Write spectra as text that `read_spectra` and `numpy.loadtxt` read without loss.

    Parameters
    ----------
    path
        The file to write or replace.
    ell
        The multipoles or bin centres.
    cl
        C_ℓ in μK², of shape (6, len(ell)): TT, EE, BB, TE, EB and TB.
    notes
        Comments for the header, one line each.
    errors
        The errors of `cl`, in its shape and units.
    """
    ell = np.asarray(ell, dtype=np.float64)
    blocks = [np.asarray(block, dtype=np.float64) for block in (cl, errors) if block is not None]
    for block in blocks:
        if ell.ndim != 1 or block.shape != (len(SPECTRA), len(ell)):
            raise InputError(
                f"{path}: spectra of shape {block.shape} do not fit ℓ of shape {ell.shape}. "
                "Give six rows, with one value for each ℓ."
            )
    names = ["ell", *SPECTRA, *(f"{name}_err" for name in SPECTRA if errors is not None)]
    comments = [
        f"{FORMAT_NAME} {FORMAT_VERSION}",
        "The values are C_l in uK^2.",
        *map(_one_line, [notes] if isinstance(notes, str) else notes),
        " ".join(names),
    ]
    lines = [f"# {comment}" for comment in comments]
    for centre, row in zip(ell, np.concatenate(blocks).T, strict=True):
        lines.append(f"{centre:5.17g} " + " ".join(f"{value: .16e}" for value in row))
    write_text(path, "\n".join(lines) + "\n")


def _one_line(note: str) -> str:
    words = _FORMULA.sub(r"\1'", " ".join(str(note).split()))
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in words)

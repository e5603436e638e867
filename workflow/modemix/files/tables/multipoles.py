"""Check the ℓ column of a table."""

from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.limits import MAX_ELL
from modemix.files.tables.text import check_finite
from modemix.spectra import LMIN, Array


def check_multipoles(path: str | Path, ell: Array, *, consecutive: bool) -> Array:
    """The order that sorts the rows. If `consecutive`, every ℓ from 2 up must have one."""
    check_finite(path, ell, "ℓ")
    order = np.argsort(ell, kind="stable")
    ell = ell[order]
    if ell[0] < 0 or ell[-1] > MAX_ELL:
        raise InputError(
            f"{path}: ℓ runs from {ell[0]:g} to {ell[-1]:g}, beyond the limits of 0 and {MAX_ELL}. "
            "Check which column is ℓ, or shorten the table."
        )
    steps = np.diff(ell)
    if (steps == 0).any():
        raise InputError(f"{path}: ℓ = {ell[1:][steps == 0][0]:g} is repeated. Give each ℓ once.")
    if not consecutive:
        return order
    cure = f"Give one row for every whole ℓ from {LMIN} up, not bins."
    if (ell % 1).any():
        raise InputError(f"{path}: ℓ = {ell[ell % 1 != 0][0]:g} is not a whole number. {cure}")
    if ell[0] > LMIN:
        raise InputError(f"{path}: the table starts at ℓ = {ell[0]:g}. {cure}")
    if ell[-1] <= LMIN:
        raise InputError(f"{path}: too short, it ends at ℓ = {ell[-1]:g}. {cure}")
    if (steps > 1).any():
        gap = np.argmax(steps > 1)
        raise InputError(
            f"{path}: there is a gap from ℓ = {ell[gap]:g} to {ell[gap + 1]:g}. {cure}"
        )
    return order

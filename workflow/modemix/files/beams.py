"""Beam transfer functions B_ℓ, from text or FITS."""

import re
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.parsing.fits import find_data, read_columns
from modemix.files.parsing.labels import ELL, column_role, plain
from modemix.files.parsing.multipoles import check_multipoles
from modemix.files.parsing.stream import is_fits, log
from modemix.files.parsing.text import check_finite, read_table, split_names
from modemix.spectra import LMIN, Array

_PREFIX = r"(?:(?:b_?l?|beam)[_^ ]?)?"
_TEMPERATURE = re.compile(_PREFIX + r"(?:tt?|i|temp|temperature)")
_POLARIZATION = re.compile(_PREFIX + r"(?:ee?|p|pol|polari[sz]ation|grad|gradient)")


def read_beam(path: str | Path, lmax: int) -> Array:
    """B_ℓ (not its square) of shape (2, lmax + 1), for temperature and for polarization.

    Without a column of multipoles, the first row is ℓ = 0. A single beam serves for both.
    """
    values, names = _read(path)
    roles = [column_role(name) for name in names]
    ell_column = roles.index(ELL) if ELL in roles else 0 if _counts(values[:, 0]) else None
    ell = np.arange(len(values), dtype=np.float64) if ell_column is None else values[:, ell_column]
    order = check_multipoles(path, ell, consecutive=True)
    ell, values = ell[order], values[order]
    if ell[-1] < lmax:
        raise InputError(
            f"{path}: too short, it ends at ℓ = {ell[-1]:g}. Give B_ℓ up to {lmax}, or lower lmax."
        )
    candidates = [i for i in range(values.shape[1]) if i != ell_column]
    if not candidates:
        raise InputError(f"{path}: there is only a column of ℓ. Give B_ℓ beside it.")
    first = LMIN - int(ell[0])
    chosen = _beam_columns(path, names, candidates, values[first])
    # Rows below the table's first take its first value.
    beams = values[np.maximum(np.arange(lmax + 1) - int(ell[0]), 0)][:, chosen].T
    for beam in beams:
        check_finite(path, beam, "B_ℓ", np.arange(lmax + 1))
    for value in dict.fromkeys(values[first, chosen]):
        if not 0.8 < value < 1.2:
            log.warning("%s: B_ℓ is %.3g at ℓ = 2, not near 1; it is used as it is", path, value)
    log.info(
        "%s: read B_ℓ from ℓ = %g to %g, column %d for temperature and %d for polarization",
        *(path, ell[0], ell[-1], chosen[0] + 1, chosen[1] + 1),
    )
    return np.ascontiguousarray(beams)


def _read(path: str | Path) -> tuple[Array, list[str]]:
    if is_fits(path):
        extension = find_data(path)
        if extension.text("PIXTYPE") == "HEALPIX" and extension.text("ORDERING"):
            raise InputError(f"{path}: this is a HEALPix map. Give a table of B_ℓ.")
        return read_columns(extension), extension.names
    table = read_table(path)
    for line in reversed(table.header):
        names = split_names(line)
        if len(names) == table.values.shape[1] and any(
            column_role(name) == ELL or _TEMPERATURE.fullmatch(plain(name)) for name in names
        ):
            return table.values, names
        surplus = names[table.values.shape[1] :]
        if surplus and column_role(names[0]) == ELL and _POLARIZATION.fullmatch(plain(surplus[0])):
            raise InputError(
                f"{path}: the column {surplus[0]} is empty. Fill it, or drop its name."
            )
    return table.values, []


def _counts(column: Array) -> bool:
    """Whether a column is one of multipoles: a beam is neither whole numbers nor ever rising."""
    column = column[np.isfinite(column)]
    steps = np.diff(column)
    return bool(
        steps.any() and ((steps >= 1).all() or (column.max() > 1 and not (column % 1).any()))
    )


def _beam_columns(
    path: str | Path, names: list[str], candidates: list[int], quadrupole: Array
) -> list[int]:
    def named(pattern: re.Pattern[str]) -> list[int]:
        return [i for i in candidates if names and pattern.fullmatch(plain(names[i]))]

    polarization = named(_POLARIZATION)
    others = [i for i in candidates if i not in polarization]
    temperature = (named(_TEMPERATURE) or others or polarization)[0]
    if polarization or len(candidates) == 1:
        return [temperature, (polarization or candidates)[0]]
    following = next(i for i in candidates if i != temperature)
    # The next column is as often the beam's error, which is nowhere near B_ℓ.
    if abs(quadrupole[following] - quadrupole[temperature]) < 0.2 * abs(quadrupole[temperature]):
        log.warning("%s: column %d is taken as the polarization beam", path, following + 1)
        return [temperature, following]
    log.warning("%s: column %d is not a beam, so one beam serves for both", path, following + 1)
    return [temperature, temperature]

"""Theory spectra from CAMB, CLASS, Planck, PolSpice, HEALPix, or any table with named columns."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from modemix.files.notes import note
from modemix.files.tables.interpret import interpret
from modemix.spectra import MODES, SPECTRA, Spectra


def read_theory(
    path: str | Path,
    *,
    columns: Sequence[str] | None = None,
    quantity: str | None = None,
    units: str | None = None,
) -> Spectra:
    """Read theory spectra, with a row for every ℓ from 2 up.

    The settings say what the file holds, and override its header. Each is needed only where
    neither the header nor the values settle it.

    Parameters
    ----------
    path
        A text or FITS table, as CAMB, CLASS, Planck, PolSpice or HEALPix write them.
    columns
        The names in file order, such as ``["ell", "TT", "EE", "BB", "TE"]``. "skip" leaves one out.
    quantity
        "cl", or "dl" for ℓ(ℓ+1)C_ℓ/2π.
    units
        "uK2", "mK2", "K2" or "dimensionless".

    Returns
    -------
    numpy.ndarray
        C_ℓ in μK², of shape (6, lmax + 1), from ℓ = 0: TT, EE, BB, TE, EB and TB. Spectra that
        the file lacks are zero.
    """
    ell, rows = interpret(path, columns=columns, quantity=quantity, units=units, theory=True)
    cl = np.zeros((len(SPECTRA), int(ell[-1]) + 1))
    cl[:, int(ell[0]) :] = rows
    # CAMB writes such rows past its scalar lmax, if its tensor lmax is higher.
    negative = np.argwhere(cl[: len(MODES)].T < 0)
    if len(negative):
        first, index = negative[0]
        note.assumed("%s: %s is negative at ℓ = %d, which no sky is", path, SPECTRA[index], first)
    return cl

"""The built-in theory spectra, and the shape that a fiducial gives to a bin."""

from functools import cache
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.spectra import LMIN, SPECTRA, Array, Spectra, dl_factor

LCDM_TABLE = Path(__file__).with_name("lcdm_r0.03.txt")
TENSOR_TABLE = Path(__file__).with_name("tensor_r1.txt")
TAIL_TABLE = Path(__file__).with_name("lcdm_tail.txt")
LCDM_R, LCDM_LMAX = 0.03, 10_000
DUST_SLOPE, DUST_PIVOT = -0.28, 80


def lcdm(lmax: int = 3000) -> Spectra:
    """The built-in CMB spectra: lensed ΛCDM with r = 0.03, from CAMB.

    Parameters
    ----------
    lmax
        The highest multipole, up to 10,000. There are no foregrounds, nor any Sunyaev–Zeldovich
        effect, which outshine these spectra from about 3,000 on.

    Returns
    -------
    ndarray
        C_ℓ in μK², (6, lmax + 1), from ℓ = 0, in the order TT, EE, BB, TE, EB, TB. EB and TB are
        zero.
    """
    if not 0 <= lmax <= LCDM_LMAX:
        raise InputError(f"lmax: the built-in ΛCDM runs from ℓ = 0 to {LCDM_LMAX}, and not {lmax}.")
    table = _lcdm_table()
    return (table if lmax < table.shape[1] else _with_tail())[:, : lmax + 1].copy()


@cache
def _lcdm_table() -> Spectra:
    return np.loadtxt(LCDM_TABLE, encoding="utf-8").T[1:]


@cache
def _with_tail() -> Spectra:
    """The tail is smooth, and its table has every tenth multipole."""
    from scipy.interpolate import CubicSpline

    (ell, *cl), head = np.loadtxt(TAIL_TABLE, encoding="utf-8").T, _lcdm_table()
    return np.hstack([head, CubicSpline(ell, cl, axis=1)(range(head.shape[1], LCDM_LMAX + 1))])


def dust(lmax: int) -> Spectra:
    """The built-in foreground spectra: a power law, D_ℓ = (ℓ/80)^−0.28 μK², in TT, EE and BB.

    Parameters
    ----------
    lmax
        The highest multipole.

    Returns
    -------
    ndarray
        C_ℓ in μK², (6, lmax + 1), from ℓ = 0, in the order TT, EE, BB, TE, EB, TB. The three
        cross-spectra, and ℓ = 0 and 1, are zero.
    """
    cl, ell = np.zeros((6, lmax + 1)), np.arange(LMIN, lmax + 1)
    cl[:3, LMIN:] = (ell / DUST_PIVOT) ** DUST_SLOPE / dl_factor(ell)
    return cl


def mode_amplitudes(fiducial: Spectra, what: str = "fiducial") -> Array:
    """√C_ℓ of T, E and B, (3, ℓ), which weight the multipoles within a bin.

    A spectrum that the fiducial lacks altogether, as CAMB's scalar file lacks BB, is flat in D_ℓ.
    """
    power = np.zeros((3, fiducial.shape[1]))
    ell = np.arange(LMIN, fiducial.shape[1])
    for row, cl, name in zip(power, fiducial[:, LMIN:], SPECTRA, strict=False):
        if cl.any() and cl.min() <= 0:
            raise InputError(
                f"{what}: {name} is not positive at ℓ = {ell[np.argmax(cl <= 0)]}, so it cannot "
                f"weight a bin. Give a spectrum that is positive up to ℓ = {ell[-1]}."
            )
        row[LMIN:] = cl if cl.any() else 1 / dl_factor(ell)
    return np.sqrt(power)

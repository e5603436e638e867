"""The six spectra, the three modes, and the array types that hold them."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from modemix.errors import InputError

Array: TypeAlias = NDArray[Any]
#: C_ℓ of shape (6, lmax + 1), from ℓ = 0, in the order of `SPECTRA`.
Spectra: TypeAlias = NDArray[np.float64]

MODES = "TEB"
#: In place of T, E or B: a sky that has all three.
MIXED = "S"
SPECTRA = ("TT", "EE", "BB", "TE", "EB", "TB")
#: The two modes of each spectrum, as indices into `MODES`.
MODE_PAIRS = tuple((MODES.index(name[0]), MODES.index(name[1])) for name in SPECTRA)
#: The lowest input multipole: polarization has none below it.
LMIN = 2


def spectrum_index(name: str) -> int:
    """Position in `SPECTRA` of a name such as "EE" or "et"."""
    for spelling in (str(name).upper(), str(name).upper()[::-1]):
        if spelling in SPECTRA:
            return SPECTRA.index(spelling)
    raise InputError(f"{name!r} is not a spectrum. Use one of {', '.join(SPECTRA)}.")


def dl_factor(ell: Array) -> Array:
    """ℓ(ℓ+1)/2π, which turns C_ℓ into D_ℓ."""
    return ell * (ell + 1.0) / (2 * np.pi)


def pair_products(amplitudes: Array) -> Array:
    """The six products x_T x_T, x_E x_E … x_T x_B of an array of shape (3, ...)."""
    return np.array([amplitudes[a] * amplitudes[b] for a, b in MODE_PAIRS])


def as_spectra(values: Any, length: int, what: str) -> Spectra:
    """The first `length` multipoles of six spectra that a user passed in as `what`."""
    try:
        cl = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what}: not an array of numbers ({error}).") from error
    if cl.ndim != 2 or len(cl) != len(SPECTRA):
        raise InputError(
            f"{what}: the shape is {cl.shape}. Give six rows, {', '.join(SPECTRA)}, from ℓ = 0."
        )
    if cl.shape[1] < length:
        raise InputError(
            f"{what}: too short, it ends at ℓ = {cl.shape[1] - 1}. "
            f"Give unbinned C_ℓ from ℓ = 0 to at least {length - 1}."
        )
    bad = np.argwhere(~np.isfinite(cl[:, :length]))
    if len(bad):
        raise InputError(
            f"{what}: {SPECTRA[bad[0, 0]]} is NaN or infinite at index {bad[0, 1]}. "
            "Give finite values."
        )
    return cl[:, :length]


def ratio_or(default: float, top: Array, bottom: Array) -> Array:
    """`top` / `bottom`, and the `default` where `bottom` is not positive."""
    shape = np.broadcast(top, bottom).shape
    return np.divide(top, bottom, out=np.full(shape, float(default)), where=bottom > 0)

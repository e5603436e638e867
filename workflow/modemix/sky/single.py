"""Spherical transforms of one map at a time, in double precision.

A field is one scalar map (1, npix), or the two parts (2, npix) of one with spin, such as Q and U.
Its a_ℓm are (1, coefficients), or (2, coefficients) for E and B, in healpy's conventions.
Where a `grid` is optional, the default is the HEALPix grid of that many pixels.
"""

from typing import Any

import ducc0
import numpy as np

from modemix.grids import Grid, Healpix
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array

# A Gaussian is below 1e-7 from this many times its width on.
_WIDTHS = 5.7


def _rings(grid: Grid, used: Array | None) -> dict[str, Any]:
    """ducc0's description of the rings, or of those that hold a `used` pixel."""
    info = grid.ring_geometry
    if used is None or not used.any():
        return dict(info)
    touched = np.logical_or.reduceat(used, info["ringstart"].astype(np.intp))
    return {name: values[touched] for name, values in info.items()}


def synthesize(alm: Array, grid: Grid, lmax: int, spin: int, used: Array | None = None) -> Array:
    """A field. If `used` (npix,) marks some pixels, rings without any are left at zero."""
    maps = np.zeros((len(alm), grid.count))
    return ducc0.sht.synthesis(alm=alm, map=maps, lmax=lmax, spin=spin, **_rings(grid, used))


def analyze(
    maps: Array, lmax: int, spin: int, iterations: int = 0, grid: Grid | None = None
) -> Array:
    """The a_ℓm of a field by quadrature. Each iteration adds those of what they leave unfitted.

    As in NaMaster, iterations fit all of each ring that a CAR map has a row on, and no other.
    """
    maps, grid = np.asarray(maps, dtype=np.float64), grid or Healpix.with_pixels(maps.shape[1])
    starts = grid.ring_bounds

    def summed(values: Array) -> Array:
        """Only the pixels from the first ring that holds anything to the last are copied."""
        rings = _rings(grid, np.asarray(values.any(axis=0)))
        first, last = np.searchsorted(starts, rings["ringstart"][[0, -1]].astype(np.intp))
        own = values[:, starts[first] : starts[last + 1]] * np.repeat(
            grid.ring_areas[first : last + 1], np.diff(starts[first : last + 2])
        )
        rings["ringstart"] = rings["ringstart"] - rings["ringstart"][0]
        return ducc0.sht.adjoint_synthesis(map=own, lmax=lmax, spin=spin, **rings)

    alm = summed(maps)
    for _ in range(iterations):
        alm += summed(maps - synthesize(alm, grid, lmax, spin, grid.in_map))
    return alm


def cross_power(first: Array, second: Array, lmax: int) -> Array:
    """The spectra (i, j, ℓ) between a_ℓm (i, coefficients) and (j, coefficients)."""
    starts, power = Multipoles(0, lmax + 1).starts, np.zeros((len(first), len(second), lmax + 1))
    for m, part in enumerate(map(slice, starts[:-1], starts[1:])):
        power[..., m:] += (first[:, None, part] * second[:, part].conj()).real * (2 if m else 1)
    return power / (2 * np.arange(lmax + 1) + 1)


def smooth(values: Array, fwhm: float, grid: Grid | None = None) -> Array:
    """A scalar map (npix,), convolved with a Gaussian whose FWHM is in degrees."""
    grid = grid or Healpix.with_pixels(len(values))
    sigma = np.radians(fwhm) / np.sqrt(8 * np.log(2))
    lmax = min(grid.band_limit, int(_WIDTHS / sigma))
    ell = Multipoles(0, lmax + 1).ell
    alm = analyze(values[None], lmax, 0, grid=grid) * np.exp(-0.5 * sigma**2 * ell * (ell + 1))
    return synthesize(alm, grid, lmax, 0)[0]

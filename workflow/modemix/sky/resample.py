"""A temperature map on other pixels, or in another frame, by way of its a_ℓm."""

import ducc0
import numpy as np

from modemix.grids import Grid, Healpix
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array

# Above this a map is so much finer than the multipoles wanted that a plain sum is exact enough.
_OVERSAMPLED = 2


def _euler_angles(rotation: Array) -> tuple[float, float, float]:
    """(ψ, θ, φ) of the matrix Rz(φ) Ry(θ) Rz(ψ), whose θ is not 0."""
    (_, _, xz), (_, _, yz), (zx, zy, zz) = rotation
    return np.arctan2(zy, -zx), np.arccos(zz), np.arctan2(yz, xz)


def resample(temperature: Array, grid: Grid, gain: Array, rotation: Array | None = None) -> Array:
    """A map (npix,) on a `grid`, with its a_ℓm times `gain` (ℓ from 0), and none beyond that.

    `rotation` (3, 3) takes directions in the map's frame to those in the new one.
    """
    own = Healpix.with_pixels(len(temperature))
    lmax = min(len(gain), 3 * own) - 1
    steps = 3 if own > _OVERSAMPLED * lmax else 30
    alm = ducc0.sht.pseudo_analysis(
        map=temperature[None], lmax=lmax, spin=0, maxiter=steps, epsilon=1e-8, **own.ring_geometry
    )[0][0]
    if rotation is not None:
        alm = ducc0.sht.rotate_alm(alm, lmax, *_euler_angles(rotation))
    alm = alm * gain[Multipoles(0, lmax + 1).ell]
    return ducc0.sht.synthesis(alm=alm[None], lmax=lmax, spin=0, **grid.ring_geometry)[0]

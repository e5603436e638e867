"""A map on other pixels, or in another frame, by way of its a_ℓm."""

import ducc0
import numpy as np

from modemix.grids import Grid, Healpix
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array


def _euler_angles(rotation: Array) -> tuple[float, float, float]:
    """(ψ, θ, φ) of the matrix Rz(φ) Ry(θ) Rz(ψ), whose θ is not 0."""
    (_, _, xz), (_, _, yz), (zx, zy, zz) = rotation
    return np.arctan2(zy, -zx), np.arccos(zz), np.arctan2(yz, xz)


def rotated_alm(field: Array, grid: Grid, lmax: int, rotation: Array | None) -> tuple[Array, int]:
    """As `Grid.fitted_alm`. `rotation` (3, 3) takes directions to those in another frame."""
    alm, lmax = grid.fitted_alm(field, lmax)
    if rotation is not None:
        alm = np.array([ducc0.sht.rotate_alm(one, lmax, *_euler_angles(rotation)) for one in alm])
    return alm, lmax


def resample(temperature: Array, grid: Grid, gain: Array, rotation: Array | None = None) -> Array:
    """A HEALPix map (npix,) on a `grid`, with its a_ℓm times `gain` (ℓ from 0), and none beyond."""
    own = Healpix.with_pixels(len(temperature))
    alm, lmax = rotated_alm(temperature, own, min(len(gain), 3 * own) - 1, rotation)
    alm = alm * gain[Multipoles(0, lmax + 1).ell]
    return ducc0.sht.synthesis(alm=alm, lmax=lmax, spin=0, **grid.ring_geometry)[0]

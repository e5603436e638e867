"""Gaussian beams and the HEALPix pixel window, as (2, lmax + 1): temperature, polarization."""

from functools import cache

import ducc0
import numpy as np

from modemix.spectra import Array

_SIDE = 8
_PIXELS = 1500


def gaussian_beam(fwhm: float, lmax: int) -> Array:
    """B_ℓ for a FWHM in arcminutes."""
    variance = np.radians(fwhm / 60) ** 2 / (8 * np.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * variance * (ell * (ell + 1) - np.array([[0], [4]])))


@cache
def pixel_window(nside: int, lmax: int) -> Array:
    """w_ℓ, computed: w_ℓ² is the mean of d^ℓ_ss(γ) over pairs of points in one pixel."""
    from modemix.sky.wigner import wigner_d

    base = ducc0.healpix.Healpix_Base(nside, "RING")
    # Even steps in RING order sample latitude evenly; the golden offset spreads the longitudes.
    steps = np.arange(_PIXELS)
    chosen = ((steps + steps * 0.6180339887 % 1) * base.npix() / _PIXELS).astype(np.int64)
    children = base.ring2nest(chosen)[:, None] * _SIDE**2 + np.arange(_SIDE**2)
    points = ducc0.healpix.Healpix_Base(nside * _SIDE, "NEST").pix2vec(children)
    points -= points.mean(axis=1, keepdims=True)
    square = (points**2).sum(axis=2)
    chord2 = square[:, :, None] + square[:, None, :] - 2 * points @ points.transpose(0, 2, 1)
    # Points on a grid lie a little closer together than points anywhere in the pixel.
    chord2 = np.maximum(chord2.ravel(), 0) / (1 - _SIDE**-2.0)
    which = (chord2 * (200 / chord2.max())).astype(np.intp)
    counts = np.bincount(which)
    mean2 = np.bincount(which, chord2)[counts > 0] / counts[counts > 0]
    gamma, share = 2 * np.arcsin(np.sqrt(mean2) / 2), counts[counts > 0] / len(chord2)
    return np.sqrt(np.abs([wigner_d(s, s, gamma, lmax) @ share for s in (0, 2)]))

"""Gaussian beams and pixel windows, as (2, lmax + 1): temperature, polarization."""

from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np

from modemix.grids import Grid, Healpix
from modemix.sky.wigner import wigner_d
from modemix.spectra import Array

_SIDE = 8
_PIXELS, _CACHED = 1500, 10
_CLASSES = 200
# Even steps in RING order sample latitude evenly; the golden offset spreads the longitudes.
_STEPS = np.arange(_PIXELS) + np.arange(_PIXELS) * 0.6180339887 % 1


def gaussian_beam(fwhm: float, lmax: int) -> Array:
    """B_ℓ for a FWHM in arcminutes."""
    variance = np.radians(fwhm / 60) ** 2 / (8 * np.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * variance * (ell * (ell + 1) - np.array([[0], [4]])))


def continued(beam: Array, lmax: int) -> Array:
    """B_ℓ (2, ℓ from 0) up to `lmax`. Past its end it falls as a Gaussian, at its last rate."""
    last = beam.shape[1] - 1
    if last >= lmax:
        return beam
    before, ell = last - max(1, last // 10), np.arange(last + 1, lmax + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        fall = np.clip(np.nan_to_num(beam[:, [last]] / beam[:, [before]]), 0, 1)
    steps = (ell * (ell + 1) - last * (last + 1)) / (last * (last + 1) - before * (before + 1))
    return np.hstack([beam, beam[:, [last]] * fall**steps])


@cache
def pixel_window(nside: int, lmax: int) -> Array:
    """w_ℓ of the whole sphere."""
    grid = Healpix(nside)
    return _window_of(grid, (_STEPS * grid.count / _PIXELS).astype(np.int64), lmax)


def local_pixel_window(grid: Grid, weights: Array, lmax: int) -> Array:
    """w_ℓ of the HEALPix pixels in the masks `weights` (2, npix). Equatorial ones are rounder."""
    totals = np.cumsum(np.square(weights), axis=1)
    chosen = (np.searchsorted(one, _STEPS * one[-1] / _PIXELS, side="right") for one in totals)
    return np.array([_window_of(grid, own, lmax)[row] for row, own in enumerate(chosen)])


def _window_of(grid: Grid, chosen: Array, lmax: int) -> Array:
    """w_ℓ² is the mean of d^ℓ_ss(γ) over pairs of points in one pixel."""
    gamma, share = _separations(grid, tuple(chosen.tolist()))
    return np.sqrt(np.abs([wigner_d(s, s, gamma, lmax) @ share for s in (0, 2)]))


@lru_cache(maxsize=8)
def _separations(grid: Grid, chosen: tuple[int, ...]) -> tuple[Array, Array]:
    """The angles between points in one pixel, in classes, and each one's share of the pairs."""
    fine = Healpix((grid.nside or 0) * _SIDE)
    points = fine.directions(grid.subpixels(np.array(chosen), fine))
    points -= points.mean(axis=1, keepdims=True)
    square = (points**2).sum(axis=2)

    def chords() -> Iterator[Array]:
        for some in map(slice, range(0, _PIXELS, _CACHED), range(_CACHED, _PIXELS + 1, _CACHED)):
            products = points[some] @ points[some].transpose(0, 2, 1)
            chord2 = square[some, :, None] + square[some, None, :] - 2 * products
            # Points on a grid lie a little closer together than points anywhere in the pixel.
            yield np.maximum(chord2.ravel(), 0) / (1 - _SIDE**-2.0)

    longest, (counts, sums) = max(map(np.max, chords())), np.zeros((2, _CLASSES + 1))
    for chord2 in chords():
        which = (chord2 * (_CLASSES / longest)).astype(np.intp)
        counts += np.bincount(which, minlength=len(counts))
        sums += np.bincount(which, chord2, minlength=len(counts))
    mean2 = sums[counts > 0] / counts[counts > 0]
    return 2 * np.arcsin(np.sqrt(mean2) / 2), counts[counts > 0] / counts.sum()


def mean_pixel_window(grid: Grid, weights: Array, lmax: int) -> Array:
    """w_ℓ within the masks `weights` (2, npix)."""
    window = grid.window_within(weights, lmax)
    return pixel_window(grid.nside, lmax) if window is None else window

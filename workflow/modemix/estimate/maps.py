"""Spectra of single maps, in double precision. With no `grid`, they are HEALPix maps."""

import numpy as np

from modemix.estimate.linear import Estimator
from modemix.grids import Grid, Healpix
from modemix.sky.multipoles import Multipoles
from modemix.sky.single import analyze, cross_power, synthesize
from modemix.spectra import MODE_PAIRS, Array, Spectra


def quadrature(maps: Array, lmax: int, grid: Grid | None = None) -> Array:
    """a_ℓm of one scalar map (1, npix) or of Q and U (2, npix), with no iterations."""
    return analyze(maps, lmax, 2 * (len(maps) - 1), grid=grid)


def change_beam(temperature: Array, ratio: Array, grid: Grid | None = None) -> Array:
    """A temperature map with its a_ℓm times `ratio`. Finer structure is left as it is."""
    grid = grid or Healpix.with_pixels(len(temperature))
    alm, lmax = grid.fitted_alm(temperature, len(ratio) - 1)
    change = alm * (ratio - 1)[Multipoles(0, lmax + 1).ell]
    return temperature + synthesize(change, grid, lmax, 0)[0]


def spectra_between(one: Array, two: Array, lmax: int) -> Spectra:
    """The six symmetrized spectra between two sets of T, E and B coefficients."""
    power = cross_power(one, two, lmax)
    return np.array([(power[a, b] + power[b, a]) / 2 for a, b in MODE_PAIRS])


def weight_spectra(weights: Array, lmax: int, grid: Grid | None = None) -> Array:
    """W_ℓ of the weights (2, npix): T×T, P×P and T×P."""
    masks = weights[: 1 if np.array_equal(*weights) else 2]
    alm = np.vstack([quadrature(mask[None], lmax, grid) for mask in masks])
    return cross_power(alm, alm, lmax)[[0, -1, 0], [0, -1, -1]]


def pseudo_spectra(
    map1: Array, map2: Array | None, weights: Array, lmax: int, grid: Grid | None = None
) -> Spectra:
    """Symmetrized C̃_ℓ of one weighted IQU map (3, npix), or between two."""

    def transform(iqu: Array) -> Array:
        parts = (iqu[:1] * weights[0], iqu[1:] * weights[1])
        return np.vstack([quadrature(part, lmax, grid) for part in parts])

    one = transform(map1)
    return spectra_between(one, one if map2 is None else transform(map2), lmax)


def estimate_maps(
    map1: Array,
    map2: Array | None,
    weights: Array,
    lmax: int,
    estimator: Estimator,
    grid: Grid | None = None,
) -> Spectra:
    """An estimator's spectra of one IQU map, or between two; `weights` is (2, npix), T and P."""
    operator = estimator.operator(weight_spectra(weights, lmax, grid))
    return operator.apply(pseudo_spectra(map1, map2, weights, lmax, grid))

"""Spectra of single maps, in double precision."""

from typing import Any

import ducc0
import numpy as np

from modemix.estimate.linear import Estimator
from modemix.sky.multipoles import Multipoles
from modemix.sky.pixels import nside_of, ring_geometry
from modemix.spectra import MODE_PAIRS, Array, Spectra


def _geometry(npix: int, used: Array | None = None) -> dict[str, Any]:
    """ducc0's description of the rings, or of those that hold a `used` pixel."""
    info = ring_geometry(nside_of(npix))
    if used is None or not used.any():
        return info
    touched = np.logical_or.reduceat(used, info["ringstart"].astype(np.intp))
    return {name: values[touched] for name, values in info.items()}


def quadrature(maps: Array, lmax: int) -> Array:
    """a_ℓm of one scalar map (1, npix) or of Q and U (2, npix), with no iterations."""
    maps = np.asarray(maps, dtype=np.float64)
    rings = _geometry(maps.shape[1], np.asarray(maps.any(axis=0)))
    alm = ducc0.sht.adjoint_synthesis(map=maps, lmax=lmax, spin=2 * (len(maps) - 1), **rings)
    return alm * (4 * np.pi / maps.shape[1])


def change_beam(temperature: Array, ratio: Array) -> Array:
    """A temperature map with its a_ℓm times `ratio`. Finer structure is left as it is."""
    lmax, rings = len(ratio) - 1, _geometry(len(temperature))
    alm = ducc0.sht.pseudo_analysis(
        map=temperature[None], lmax=lmax, spin=0, maxiter=30, epsilon=1e-8, **rings
    )[0]
    change = alm * (ratio - 1)[Multipoles(0, lmax + 1).ell]
    return temperature + ducc0.sht.synthesis(alm=change, lmax=lmax, spin=0, **rings)[0]


def _power(first: Array, second: Array, lmax: int) -> Array:
    starts, power = Multipoles(0, lmax + 1).starts, np.zeros(lmax + 1)
    for m, part in enumerate(map(slice, starts[:-1], starts[1:])):
        power[m:] += (first[part] * second[part].conj()).real * (2 if m else 1)
    return power / (2 * np.arange(lmax + 1) + 1)


def weight_spectra(weights: Array, lmax: int) -> Array:
    """W_ℓ of the weights (2, npix): T×T, P×P and T×P."""
    t = quadrature(weights[:1], lmax)[0]
    p = t if np.array_equal(*weights) else quadrature(weights[1:], lmax)[0]
    return np.array([_power(a, b, lmax) for a, b in ((t, t), (p, p), (t, p))])


def pseudo_spectra(map1: Array, map2: Array | None, weights: Array, lmax: int) -> Spectra:
    """Symmetrized C̃_ℓ of one weighted IQU map (3, npix), or between two."""

    def transform(iqu: Array) -> Array:
        parts = (iqu[:1] * weights[0], iqu[1:] * weights[1])
        return np.vstack([quadrature(part, lmax) for part in parts])

    one = transform(map1)
    two = one if map2 is None else transform(map2)
    return np.array(
        [(_power(one[a], two[b], lmax) + _power(one[b], two[a], lmax)) / 2 for a, b in MODE_PAIRS]
    )


def estimate_maps(
    map1: Array, map2: Array | None, weights: Array, lmax: int, estimator: Estimator
) -> Spectra:
    """An estimator's spectra of one IQU map, or between two; `weights` is (2, npix), T and P."""
    operator = estimator.operator(weight_spectra(weights, lmax))
    return operator.apply(pseudo_spectra(map1, map2, weights, lmax))

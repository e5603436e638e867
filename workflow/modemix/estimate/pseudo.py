"""Pseudo-spectra of batches of weighted maps, with every cross-spectrum within a draw."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from modemix.compiled import compiled
from modemix.sky.transform import Rings
from modemix.spectra import MODE_PAIRS, Array
from modemix.vectors import add_product, item, load, store

_PHASE_BYTES = 400 * 2**20
_MOST_MAPS = 200
# Real and imaginary parts of eight draws.
_WIDTH = 16
# Values of m that share one pass over the sums.
ORDERS = 4


@compiled("void(f4[:, :, :, ::1], i8, i8, f4[:, :, :, ::1])")
def _add_products(alm: Array, first: int, maps: int, sums: Array) -> None:
    """Add the products of all pairs of fields to sums[ℓ, group of draws, pair, lane].

    `alm` is [m − `first`, T | E+iB | E−iB, ℓ − `first`, map · draw · (real, imaginary)].
    """
    lanes, stride = alm.shape[3] // maps, sums.shape[1] * _WIDTH
    fields = np.zeros((3 * maps, ORDERS, stride), np.float32)
    plane, at = alm.shape[2] * alm.shape[3], first * (sums.size // len(sums))
    for ell in range(alm.shape[2]):
        for m in range(min(len(alm), ell + 1)):
            whole = np.float32(2**0.5 if first + m else 1)
            half = whole / np.float32(2)
            for index in range(maps):
                t = 3 * m * plane + (ell * maps + index) * lanes
                plus, minus = t + plane, t + 2 * plane
                for i in range(lanes):
                    fields[3 * index, m, i] = whole * item(alm, t + i)
                for i in range(lanes):
                    fields[3 * index + 1, m, i] = half * (
                        item(alm, plus + i) + item(alm, minus + i)
                    )
                for i in range(lanes // 2):
                    real = item(alm, plus + 2 * i + 1) - item(alm, minus + 2 * i + 1)
                    imaginary = item(alm, minus + 2 * i) - item(alm, plus + 2 * i)
                    fields[3 * index + 2, m, 2 * i] = half * real
                    fields[3 * index + 2, m, 2 * i + 1] = half * imaginary
        for group in range(0, stride, _WIDTH):
            for i in range(3 * maps):
                for j in range(i, 3 * maps):
                    total = load(sums, at, _WIDTH)
                    for m in range(ORDERS):
                        one = load(fields, (i * ORDERS + m) * stride + group, _WIDTH)
                        other = load(fields, (j * ORDERS + m) * stride + group, _WIDTH)
                        total = add_product(total, one, other)
                    store(sums, at, total)
                    at += _WIDTH


def cross_spectra(maps: Array, rings: Rings, weights: Array, lmax: int) -> Array:
    """Symmetrized pseudo-spectra between all maps of each draw.

    Parameters
    ----------
    maps
        (pixels, 3, k, draws), on the pixels of `rings`.
    weights
        (2, pixels), for temperature and polarization.

    Returns
    -------
    (draws, k, k, 6, lmax + 1), float32.
    """
    _, _, k, draws = maps.shape
    pair = np.zeros((3 * k, 3 * k), dtype=np.intp)
    for index, (i, j) in enumerate(combinations_with_replacement(range(3 * k), 2)):
        pair[i, j] = pair[j, i] = index
    pair = pair.reshape(k, 3, k, 3)
    one, other = (
        np.stack([pair[:, modes[side], :, modes[1 - side]] for modes in MODE_PAIRS], axis=-1)
        for side in (0, 1)
    )
    stokes = weights[[0, 1, 1]].T.astype(np.float32)[:, :, None, None]
    norm = (2 * (2 * np.arange(lmax + 1) + 1)).astype(np.float32)
    fitting = min(_PHASE_BYTES // (24 * (lmax + 1) * len(rings)), _MOST_MAPS) // k
    step = max(1, fitting - fitting % (_WIDTH // 2) or fitting)
    spectra = np.empty((draws, k, k, 6, lmax + 1), dtype=np.float32)
    for start in range(0, draws, step):
        some = maps[..., start : start + step] * stokes
        count = some.shape[3]
        sums = np.zeros(
            (lmax + 1, -(-2 * count // _WIDTH), pair.max() + 1, _WIDTH), dtype=np.float32
        )
        for first, alm in rings.analyze(some.reshape(len(some), 3, -1), lmax, ORDERS):
            _add_products(alm.view(np.float32), first, k, sums)
        products = (sums[..., ::2] + sums[..., 1::2]).transpose(1, 3, 2, 0)
        products = products.reshape(-1, *products.shape[2:])[:count]
        spectra[start : start + step] = (products[:, one] + products[:, other]) / norm
    return spectra


def each_pair(
    maps: Array,
    pixels: Array,
    weights: Array,
    spectra: Callable[[Array, Array | None, Array], Array],
) -> Array:
    """As `cross_spectra`, by calling `spectra` on one pair of whole maps at a time."""
    _, _, k, draws = maps.shape
    whole, found = np.zeros((2, 3, weights.shape[1])), {}
    for draw in range(draws):
        for i, j in combinations_with_replacement(range(k), 2):
            whole[:, :, pixels] = maps[:, :, [i, j], draw].T
            cl = spectra(whole[0], None if i == j else whole[1], weights)
            found[draw, i, j] = found[draw, j, i] = cl
    ordered = np.array([found[index] for index in np.ndindex(draws, k, k)], dtype=np.float32)
    return ordered.reshape(draws, k, k, 6, -1)


def split_by_input(spectra: Array) -> Array:
    """Responses to the six inputs, from spectra between pure T, E and B skies.

    (..., 3, 3, 6, ℓ) becomes (..., 6 inputs, 6 outputs, ℓ). A sky with a^T = a^E is observed as
    R(T) + R(E), so the response to TE is the two cross terms.
    """
    return np.stack(
        [
            spectra[..., a, a, :, :]
            if a == b
            else spectra[..., a, b, :, :] + spectra[..., b, a, :, :]
            for a, b in MODE_PAIRS
        ],
        axis=-3,
    )

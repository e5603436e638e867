"""Pseudo-spectra of batches of weighted maps, with every cross-spectrum within a draw."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from modemix.native.compiled import compiled, inlined
from modemix.native.vectors import (
    add_product,
    add_scaled,
    load,
    prefetch,
    store,
    times_i,
    zeros_like,
)
from modemix.sky.transform import Rings
from modemix.spectra import MODE_PAIRS, Array

_MOST_MAPS = 200
# Real and imaginary parts of eight draws.
_WIDTH = 16
# Values of m that share one pass over the sums.
ORDERS = 16


@inlined
def _separate(alm: Array, m: int, ell: int, index: int, norm: float, fields: Array) -> None:
    """T, E and B of one map into fields[group of draws, map, m, T | E | B, lane]."""
    lanes = alm.shape[3] // fields.shape[1]
    whole, half = np.float32(norm), np.float32(norm / 2)
    for group in range(len(fields)):
        t = (3 * m * alm.shape[2] + ell) * alm.shape[3] + index * lanes + group * _WIDTH
        plus = t + alm.shape[2] * alm.shape[3]
        minus = 2 * plus - t
        at = ((group * fields.shape[1] + index) * ORDERS + m) * 3 * _WIDTH
        # The last group's spare lanes take whatever follows, and nothing reads their sums.
        one, two, zero = (
            load(alm, plus, _WIDTH),
            load(alm, minus, _WIDTH),
            zeros_like(load(alm, t, _WIDTH)),
        )
        store(fields, at, add_scaled(zero, whole, load(alm, t, _WIDTH)))
        store(fields, at + _WIDTH, add_scaled(add_scaled(zero, half, one), half, two))
        store(fields, at + 2 * _WIDTH, times_i(add_scaled(add_scaled(zero, half, two), -half, one)))


@compiled("void(f4[:, :, :, ::1], i8, i8, f4[:, :, :, ::1])")
def _add_products(alm: Array, first: int, maps: int, sums: Array) -> None:
    """Add the products of the maps' fields to sums[ℓ, group of draws, pair · field · field, lane].

    `alm` is [m − `first`, T | E+iB | E−iB, ℓ − `first`, map · draw · (real, imaginary)].
    """
    fields = np.zeros((sums.shape[1], maps, ORDERS, 3, _WIDTH), np.float32)
    at, size = first * (sums.size // len(sums)), ORDERS * 3 * _WIDTH
    for ell in range(alm.shape[2]):
        orders = min(len(alm), ell + 1)
        for m in range(orders):
            for index in range(maps):
                _separate(alm, m, ell, index, 2**0.5 if first + m else 1.0, fields)
        for group in range(sums.shape[1]):
            for i in range(group * maps, (group + 1) * maps):
                for j in range(i, (group + 1) * maps):
                    for field in range(3):
                        prefetch(sums, at + 24 * _WIDTH)
                        prefetch(sums, at + 25 * _WIDTH)
                        prefetch(sums, at + 26 * _WIDTH)
                        t = load(sums, at, _WIDTH)
                        e, b = load(sums, at + _WIDTH, _WIDTH), load(sums, at + 2 * _WIDTH, _WIDTH)
                        for m in range(0, orders * 3 * _WIDTH, 3 * _WIDTH):
                            one, other = (
                                load(fields, i * size + m + field * _WIDTH, _WIDTH),
                                j * size + m,
                            )
                            t = add_product(t, one, load(fields, other, _WIDTH))
                            e = add_product(e, one, load(fields, other + _WIDTH, _WIDTH))
                            b = add_product(b, one, load(fields, other + 2 * _WIDTH, _WIDTH))
                        store(sums, at, t)
                        store(sums, at + _WIDTH, e)
                        store(sums, at + 2 * _WIDTH, b)
                        at += 3 * _WIDTH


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
    pair = np.zeros((k, 3, k, 3), dtype=np.intp)
    for index, (i, j) in enumerate(combinations_with_replacement(range(k), 2)):
        pair[i, :, j] = 9 * index + np.arange(9).reshape(3, 3)
        pair[j, :, i] = pair[i, :, j].T.copy()
    one, other = (
        np.stack([pair[:, modes[side], :, modes[1 - side]] for modes in MODE_PAIRS], axis=-1)
        for side in (0, 1)
    )
    stokes = weights[[0, 1, 1]].T.astype(np.float32)
    norm = (2 * (2 * np.arange(lmax + 1) + 1)).astype(np.float32)
    fitting = _MOST_MAPS // k
    step = max(1, fitting - fitting % (_WIDTH // 2) or fitting)
    spectra = np.empty((draws, k, k, 6, lmax + 1), dtype=np.float32)
    for start in range(0, draws, step):
        some = maps[..., start : start + step]
        count = some.shape[3]
        groups = -(-2 * count // _WIDTH)
        sums = np.zeros((lmax + 1, groups, 9 * k * (k + 1) // 2, _WIDTH), dtype=np.float32)
        for first, alm in rings.analyze(some.reshape(len(some), 3, -1), lmax, ORDERS, stokes):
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

"""Pseudo-spectra of batches of weighted maps, with every cross-spectrum within a draw."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from modemix.moved import old_names
from modemix.sky.transform import Rings
from modemix.spectra import MODE_PAIRS, Array

__getattr__ = old_names(__name__)

_MOST_MAPS, _ORDERS, _PROBED = 200, 16, 100
#: As `Rings.analyze`: from maps (pixels, 3, n), lmax and so many orders at a time to their a_ℓm.
Analysis = Callable[[Array, int, int], Iterator[tuple[int, Array]]]


def _plain(rings: Rings, weights: Array) -> Analysis:
    return partial(rings.analyze, weights=weights[[0, 1, 1]].T.astype(np.float32))


def cross_spectra(
    maps: Array, rings: Rings, weights: Array, lmax: int, *, asymmetries: bool = False
) -> Array:
    """Symmetrized pseudo-spectra between all maps of each draw.

    Parameters
    ----------
    maps
        (pixels, 3, k, draws), on the pixels of `rings`.
    weights
        (2, pixels), for temperature and polarization.
    asymmetries
        Whether (X₁Y₂ − Y₁X₂)/2 in TE, EB and TB follow the six spectra.

    Returns
    -------
    (draws, k, k, 6 or 9, lmax + 1), float32.
    """
    most = rings.most_maps(lmax, 3, _MOST_MAPS)
    return summed_products(maps, _plain(rings, weights), lmax, most, asymmetries=asymmetries)


def _packing(maps: Array) -> tuple[Array, Array]:
    """T and P are analyzed apart, so a map that has only T can join one that has only Q and U.

    Returns the map that each Stokes parameter of each packed map is from, (3, packed), and the
    packed map that holds each field of each map, (k, 3), or −1 if that field is zero.
    """
    k = maps.shape[2]
    present = np.asarray(maps[:: len(maps) // _PROBED + 1].any(axis=(0, 3)))
    if not present.all():
        present = np.asarray(np.asarray(maps.any(axis=0)).any(axis=2))
    present[1:] = present[1:].any(axis=0)
    width = max(1, present.sum(axis=1).max())
    if width == k:
        return np.tile(np.arange(k), (3, 1)), np.tile(np.arange(k), (3, 1)).T
    sources = np.argsort(~present, axis=1, kind="stable")[:, :width]
    return sources, np.where(present, present.cumsum(axis=1) - 1, -1).T


def summed_products(
    maps: Array, analyze: Analysis, lmax: int, most_maps: int, *, asymmetries: bool = False
) -> Array:
    """As `cross_spectra`, for any analysis, which gets about `most_maps` at a time."""
    from modemix.estimate.pair_sums import ORDERS, WIDTH, add_products

    k, draws = maps.shape[2:]
    sources, rows = _packing(maps)
    width, taken = sources.shape[1], (sources + k * np.arange(3)[:, None]).ravel()
    # After the products of each pair of packed maps stands a zero, for the fields that are zero.
    packed = np.full((width + 1, 3, width + 1, 3), -1)
    for index, (i, j) in enumerate(combinations_with_replacement(range(width), 2)):
        packed[i, :, j] = 9 * index + np.arange(9).reshape(3, 3)
        packed[j, :, i] = packed[i, :, j].T.copy()
    pair = packed[rows, range(3)][:, :, rows, range(3)]
    one, other = (
        np.stack([pair[:, modes[side], :, modes[1 - side]] for modes in MODE_PAIRS], axis=-1)
        for side in (0, 1)
    )
    norm = (2 * (2 * np.arange(lmax + 1) + 1)).astype(np.float32)
    fitting = most_maps // width
    step = max(1, fitting - fitting % (WIDTH // 2) or fitting)
    spectra = np.empty((draws, k, k, 9 if asymmetries else 6, lmax + 1), dtype=np.float32)
    for start in range(0, draws, step):
        some = maps[..., start : start + step].reshape(len(maps), 3 * k, -1)
        some = np.take(some, taken, 1) if width < k else some
        count = some.shape[2]
        groups = -(-2 * count // WIDTH)
        sums = np.zeros((lmax + 1, groups, 9 * width * (width + 1) // 2, WIDTH), dtype=np.float32)
        for first, alm in analyze(some.reshape(len(some), 3, -1), lmax, ORDERS):
            add_products(alm.view(np.float32), first, width, sums)
        products = (sums[..., ::2] + sums[..., 1::2]).transpose(1, 3, 2, 0)
        products = products.reshape(-1, *products.shape[2:])[:count]
        products = np.pad(products, ((0, 0), (0, 1), (0, 0)))
        own = spectra[start : start + step]
        own[..., :6, :] = (products[:, one] + products[:, other]) / norm
        if asymmetries:
            own[..., 6:, :] = (products[:, one[..., 3:]] - products[:, other[..., 3:]]) / norm
    return spectra


def each_order(maps: Array, rings: Rings, weights: Array, lmax: int) -> Iterator[tuple[int, Array]]:
    """Each m, and the a_ℓm (T | E | B, ℓ from m, n) of maps (pixels, 3, n) times `weights`."""
    return by_order(maps, _plain(rings, weights), lmax)


def by_order(maps: Array, analyze: Analysis, lmax: int) -> Iterator[tuple[int, Array]]:
    """As `each_order`, for any analysis."""
    for first, alm in analyze(maps, lmax, _ORDERS):
        for offset, (t, plus, minus) in enumerate(alm):
            t, plus, minus = t[offset:], plus[offset:], minus[offset:]
            yield first + offset, np.array([t, (plus + minus) / 2, (minus - plus) * 0.5j])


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

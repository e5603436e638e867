"""Splits must have independent noise: any that two of them share would pass for sky."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array

# A copy may differ from its original by rounding.
_ROUNDING = 3e-7
# The measure of `_is_surrounded` is −1 for a plain mean, and 0 or more for independent noise.
_SURROUNDED = 0.3
_LEAST_PIXELS = 100


def _is_copy(one: Array, two: Array) -> bool:
    """Of maps (3, pixels), where both have data."""
    both = (one != 0) & (two != 0)
    difference, size = (np.linalg.norm(both * maps, axis=1) for maps in (one - two, one))
    return bool((difference <= _ROUNDING * size).all())


def _is_noisy(maps: Array, least: float) -> bool:
    """Whether maps (n, values) differ in more than one pattern, such as that of unequal gains."""
    if len(maps) == 2:
        return bool(np.linalg.matrix_rank(maps, rtol=1e-3) == 2)
    first, second, *_ = np.linalg.svd(maps - maps.mean(axis=0), compute_uv=False)
    return bool(second > least * first)


def _is_combination(own: Array, others: Array) -> bool:
    """Whether a map (values,) is a fixed combination of some others (n, values), to rounding."""
    miss = np.linalg.norm(own - np.linalg.lstsq(others.T, own, rcond=None)[0] @ others)
    scatter = np.linalg.norm(others - others.mean(axis=0)) / np.sqrt(len(others))
    return bool(miss < 1e-3 * scatter) and _is_noisy(others, 1e-3)


def _is_surrounded(own: Array, others: Array) -> bool:
    """Whether the others' differences from it are anticorrelated, as they are from their co-add.

    For independent noise, two such differences have this map's own variance as their covariance.
    This also finds a co-add whose weights vary from pixel to pixel.
    """
    differences = others - own
    differences /= np.maximum(np.linalg.norm(differences, axis=0), 1e-300)
    products = differences.sum(axis=0) ** 2 - (differences**2).sum(axis=0)
    limit = max(_SURROUNDED, 5 * products.std() / np.sqrt(len(own)))
    return bool(products.mean() < -limit) and _is_noisy(others, 0.3)


def check_independent(paths: Sequence[str], maps: Sequence[Array]) -> list[str]:
    """Refuse splits (3, pixels) that share noise. If all are one map, it may have none."""
    same = [
        (one, two)
        for (one, first), (two, second) in combinations(zip(paths, maps, strict=True), 2)
        if _is_copy(first, second)
    ]
    if same and len(same) == len(paths) * (len(paths) - 1) // 2:
        return [
            f"data.splits: {paths[0]} and the other splits are all identical copies of one map. "
            "Any noise in it passes for sky, and has no error bar or null test. Unless the map is "
            "free of noise, give splits with independent noise."
        ]
    if same:
        raise InputError(
            f"data.splits: {same[0][1]} is an identical copy of {same[0][0]}, so their noise would "
            "pass for sky. Give splits with independent noise."
        )
    # Q and U show the noise best, as their sky is faint.
    stokes = np.array(maps)[:, 1:] if maps[0][1:].any() else np.array(maps)
    values = stokes.reshape(len(maps), -1)
    values = values[:, values.all(axis=0)]
    if len(maps) < 3 or values.shape[1] < max(_LEAST_PIXELS, 5 * len(maps)):
        return []
    # A co-add lies nearest to the mean of all, and is named before the splits that it is made of.
    for test in (_is_combination, _is_surrounded):
        for index in np.argsort(np.linalg.norm(values - values.mean(axis=0), axis=1)):
            if test(values[index], np.delete(values, index, axis=0)):
                raise InputError(
                    f"data.splits: {paths[index]} is a combination of other splits, such as their "
                    "co-add, so their noise would pass for sky. Leave it out, and give only "
                    "splits with independent noise."
                )
    return []

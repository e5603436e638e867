"""Values that are given on a sorted list of pixels."""

import numpy as np

from modemix.spectra import Array


def select(have: Array, values: Array, want: Array) -> Array:
    """`values`, given along their first axis on the sorted pixels `have`, on the pixels `want`."""
    if np.array_equal(have, want):
        return values
    if not len(have):
        return np.zeros((len(want), *values.shape[1:]), dtype=values.dtype)
    rows = np.minimum(np.searchsorted(have, want), len(have) - 1)
    selected = values[rows]
    selected[have[rows] != want] = 0
    return selected


def rows_in(have: Array, want: Array) -> Array:
    """The row of each pixel of `want` in the sorted pixels `have`, or −1."""
    return select(have, np.arange(1, len(have) + 1), want) - 1

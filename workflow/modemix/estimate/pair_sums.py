"""The compiled loop that sums products of a_ℓm over m, for every pair of maps in a draw."""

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
from modemix.spectra import Array

# Real and imaginary parts of eight draws.
WIDTH = 16
# Values of m that share one pass over the sums.
ORDERS = 16


@inlined
def _separate(alm: Array, m: int, ell: int, index: int, norm: float, fields: Array) -> None:
    """T, E and B of one map into fields[group of draws, map, m, T | E | B, lane]."""
    lanes = alm.shape[3] // fields.shape[1]
    whole, half = np.float32(norm), np.float32(norm / 2)
    for group in range(len(fields)):
        t = (3 * m * alm.shape[2] + ell) * alm.shape[3] + index * lanes + group * WIDTH
        plus = t + alm.shape[2] * alm.shape[3]
        minus = 2 * plus - t
        at = ((group * fields.shape[1] + index) * ORDERS + m) * 3 * WIDTH
        # The last group's spare lanes take whatever follows, and nothing reads their sums.
        one, two, zero = (
            load(alm, plus, WIDTH),
            load(alm, minus, WIDTH),
            zeros_like(load(alm, t, WIDTH)),
        )
        store(fields, at, add_scaled(zero, whole, load(alm, t, WIDTH)))
        store(fields, at + WIDTH, add_scaled(add_scaled(zero, half, one), half, two))
        store(fields, at + 2 * WIDTH, times_i(add_scaled(add_scaled(zero, half, two), -half, one)))


@compiled("void(f4[:, :, :, ::1], i8, i8, f4[:, :, :, ::1])")
def add_products(alm: Array, first: int, maps: int, sums: Array) -> None:
    """Add the products of the maps' fields to sums[ℓ, group of draws, pair · field · field, lane].

    `alm` is [m − `first`, T | E+iB | E−iB, ℓ − `first`, map · draw · (real, imaginary)].
    """
    fields = np.zeros((sums.shape[1], maps, ORDERS, 3, WIDTH), np.float32)
    at, size = first * (sums.size // len(sums)), ORDERS * 3 * WIDTH
    for ell in range(alm.shape[2]):
        orders = min(len(alm), ell + 1)
        for m in range(orders):
            for index in range(maps):
                _separate(alm, m, ell, index, 2**0.5 if first + m else 1.0, fields)
        for group in range(sums.shape[1]):
            for i in range(group * maps, (group + 1) * maps):
                for j in range(i, (group + 1) * maps):
                    for field in range(3):
                        prefetch(sums, at + 24 * WIDTH)
                        prefetch(sums, at + 25 * WIDTH)
                        prefetch(sums, at + 26 * WIDTH)
                        t = load(sums, at, WIDTH)
                        e, b = load(sums, at + WIDTH, WIDTH), load(sums, at + 2 * WIDTH, WIDTH)
                        for m in range(0, orders * 3 * WIDTH, 3 * WIDTH):
                            one, other = (
                                load(fields, i * size + m + field * WIDTH, WIDTH),
                                j * size + m,
                            )
                            t = add_product(t, one, load(fields, other, WIDTH))
                            e = add_product(e, one, load(fields, other + WIDTH, WIDTH))
                            b = add_product(b, one, load(fields, other + 2 * WIDTH, WIDTH))
                        store(sums, at, t)
                        store(sums, at + WIDTH, e)
                        store(sums, at + 2 * WIDTH, b)
                        at += 3 * WIDTH

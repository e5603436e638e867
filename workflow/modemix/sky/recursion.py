"""The compiled recursions behind Wigner's d functions."""

import math

import numpy as np

from modemix.native.compiled import compiled
from modemix.native.vectors import add_product, add_scaled, load, store, zeros_like
from modemix.spectra import Array

_BIG = 1e60
# Adding and subtracting this takes values below 1e-26 to zero: subnormal ones would be slow.
_FLOOR = 1e-10
WIDTH = 8


@compiled(*(f"void(i8, i8, f8[::1], i8, i8, b1, {real}[::1])" for real in ("f4", "f8")))
def recur(m: int, s: int, theta: Array, low: int, high: int, normalized: bool, out: Array) -> None:
    """Upward recursion in ℓ, for m ≥ 0. A scale per angle keeps sinᵐθ from underflowing.

    `out` is (ℓ, θ), flat, with room for one more vector: a row's last spills onto the next row.
    """
    n, first = len(theta), max(m, abs(s))
    plus, minus = abs(m + s), abs(m - s)
    norm = 0.5 * (math.lgamma(2 * first + 1) - math.lgamma(plus + 1) - math.lgamma(minus + 1))
    log_scale = norm + plus * np.log(np.cos(theta / 2)) + minus * np.log(np.sin(theta / 2))
    scale, x, now, before = np.zeros((4, n + WIDTH - n % WIDTH))
    scale[:n], x[:n] = np.exp(log_scale), np.cos(theta)
    now[:n] = -1.0 if m > s and minus % 2 else 1.0
    out[: max(first - low, 0) * n] = 0
    one = load(np.ones(WIDTH), 0, WIDTH)
    zero = zeros_like(one)
    floor, scaled = add_scaled(zero, _FLOOR, one), (log_scale < -np.log(_BIG)).any()
    for ell in range(first, high):
        factor = np.sqrt((2 * ell + 1) / (4 * np.pi)) if normalized else 1.0
        up = (ell + 1) / np.sqrt(((ell + 1.0) ** 2 - m * m) * ((ell + 1.0) ** 2 - s * s))
        slope = (2 * ell + 1) * up
        shift = add_scaled(zero, -slope * m * s / max(ell * (ell + 1), 1), one)
        back = np.sqrt((1.0 * ell * ell - m * m) * (1.0 * ell * ell - s * s)) / max(ell, 1) * up
        for i in range(0, n, WIDTH):
            d = load(now, i, WIDTH)
            if ell >= low:
                value = add_scaled(floor, factor, add_product(zero, d, load(scale, i, WIDTH)))
                store(out, (ell - low) * n + i, add_scaled(value, -1.0, floor))
            older = add_scaled(zero, -back, load(before, i, WIDTH))
            store(before, i, d)
            store(now, i, add_product(older, add_scaled(shift, slope, load(x, i, WIDTH)), d))
        if scaled and ell % 32 == 0:
            for i in range(n):
                if abs(now[i]) > _BIG:
                    now[i] /= _BIG
                    before[i] /= _BIG
                    log_scale[i] += np.log(_BIG)
                    scale[i] = np.exp(log_scale[i])
            scaled = (log_scale < -np.log(_BIG)).any()


@compiled("f4[:, ::1](i8, i8, f8[::1])")
def recur_in_m(ell: int, s: int, theta: Array) -> Array:
    """The normalized (θ, m) of one ℓ, downward from m = ℓ. That is stable as far as m = |s|."""
    out, orders = np.zeros((len(theta), ell + 1), np.float32), np.arange(ell + 2.0)
    steps = np.sqrt((ell + orders) * (ell - orders + 1))
    norm = 0.5 * (math.lgamma(2 * ell + 1) - math.lgamma(ell + s + 1) - math.lgamma(ell - s + 1))
    norm += 0.5 * np.log((2 * ell + 1) / (4 * np.pi))
    for row, angle in zip(out, theta):  # noqa: B905
        log_scale = norm + (ell + s) * np.log(np.cos(angle / 2))
        log_scale += (ell - s) * np.log(np.sin(angle / 2))
        scale, cos, over = np.exp(log_scale), np.cos(angle), 2 / np.sin(angle)
        now, before = -1.0 if (ell - s) % 2 else 1.0, 0.0
        for m in range(ell, abs(s) - 1, -1):
            row[m] = now * scale if abs(now * scale) > _FLOOR * 1e-16 else 0
            now, before = (over * (s - m * cos) * now - steps[m + 1] * before) / steps[m], now
            if abs(now) > _BIG:
                now, before, log_scale = now / _BIG, before / _BIG, log_scale + np.log(_BIG)
                scale = np.exp(log_scale)
    return out


@compiled("f4[:, ::1](f4[:, :, ::1], f4[:, ::1])")
def mean_of_nodes(table: Array, shares: Array) -> Array:
    """From a table [ℓ, node, ring] at three nodes to [ℓ, ring], with `shares` [node, ring]."""
    means = np.empty((len(table), table.shape[2]), np.float32)
    a, b, c = shares[0], shares[1], shares[2]
    for ell in range(len(table)):
        x, y, z, out = table[ell, 0], table[ell, 1], table[ell, 2], means[ell]
        for ring in range(len(out)):
            out[ring] = a[ring] * x[ring] + b[ring] * y[ring] + c[ring] * z[ring]
    return means

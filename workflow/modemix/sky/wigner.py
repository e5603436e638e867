"""Wigner's d functions, from which all transforms and correlation functions here are built."""

import math

import numpy as np

from modemix.compiled import compiled
from modemix.spectra import Array

_BIG = 1e60
_NEGLIGIBLE = 1e-25


@compiled(*(f"void(i8, i8, f8[::1], i8, b1, {real}[:, ::1])" for real in ("f4", "f8")))
def _recur(m: int, s: int, theta: Array, lmin: int, normalized: bool, out: Array) -> None:
    """Upward recursion in ℓ, for m ≥ 0. A scale per angle keeps sinᵐθ from underflowing."""
    n, first = len(theta), max(m, abs(s))
    plus, minus = abs(m + s), abs(m - s)
    norm = 0.5 * (math.lgamma(2 * first + 1) - math.lgamma(plus + 1) - math.lgamma(minus + 1))
    log_scale = norm + plus * np.log(np.cos(theta / 2)) + minus * np.log(np.sin(theta / 2))
    scale, x = np.exp(log_scale), np.cos(theta)
    now, before = np.full(n, -1.0 if m > s and minus % 2 else 1.0), np.zeros(n)
    out[: max(first - lmin, 0)] = 0
    for ell in range(first, lmin + len(out)):
        if ell >= lmin:
            factor = np.sqrt((2 * ell + 1) / (4 * np.pi)) if normalized else 1.0
            for i in range(n):
                value = now[i] * scale[i] * factor
                out[ell - lmin, i] = value if abs(value) > _NEGLIGIBLE else 0.0
        up = (ell + 1) / np.sqrt(((ell + 1.0) ** 2 - m * m) * ((ell + 1.0) ** 2 - s * s))
        slope = (2 * ell + 1) * up
        shift = m * s / max(ell * (ell + 1), 1)
        back = np.sqrt((1.0 * ell * ell - m * m) * (1.0 * ell * ell - s * s)) / max(ell, 1) * up
        for i in range(n):
            now[i], before[i] = slope * (x[i] - shift) * now[i] - back * before[i], now[i]
        if ell % 32 == 0 and log_scale.min() < -np.log(_BIG):
            for i in range(n):
                if abs(now[i]) > _BIG:
                    now[i] /= _BIG
                    before[i] /= _BIG
                    log_scale[i] += np.log(_BIG)
                    scale[i] = np.exp(log_scale[i])


def wigner_d(m: int, s: int, theta: Array, lmax: int) -> Array:
    """d^ℓ_ms(θ) for ℓ = 0 … lmax, of shape (ℓ, θ); m ≥ 0 and 0 < θ < π."""
    out = np.empty((lmax + 1, len(theta)))
    _recur(m, s, np.array(theta, dtype=np.float64), 0, False, out)
    return out


def harmonics(m: int, s: int, theta: Array, low: int, high: int) -> Array:
    """The θ part of the spin −s spherical harmonics for ℓ in [low, high): float32 (ℓ, θ)."""
    out = np.empty((high - low, len(theta)), dtype=np.float32)
    _recur(m, s, theta, low, True, out)
    return out

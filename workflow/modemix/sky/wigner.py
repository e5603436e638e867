"""Wigner's d functions, from which all transforms and correlation functions here are built."""

import numpy as np

from modemix.spectra import Array


def _table(m: int, s: int, theta: Array, low: int, high: int, normalized: bool) -> Array:
    from modemix.sky.recursion import WIDTH, recur

    size = (high - low) * len(theta)
    out = np.empty(size + WIDTH, dtype=np.float32 if normalized else np.float64)
    recur(m, s, np.array(theta, dtype=np.float64), low, high, normalized, out)
    return out[:size].reshape(high - low, len(theta))


def wigner_d(m: int, s: int, theta: Array, lmax: int) -> Array:
    """d^ℓ_ms(θ) for ℓ = 0 … lmax, of shape (ℓ, θ); m ≥ 0 and 0 < θ < π."""
    return _table(m, s, theta, 0, lmax + 1, normalized=False)


def harmonics(m: int, s: int, theta: Array, low: int, high: int) -> Array:
    """The θ part of the spin −s spherical harmonics for ℓ in [low, high): float32 (ℓ, θ)."""
    return _table(m, s, theta, low, high, normalized=True)


def harmonics_of_one(ell: int, s: int, theta: Array) -> Array:
    """The `harmonics` of a single ℓ, as (θ, m from 0), in ℓ steps and not ℓ²."""
    from modemix.sky.recursion import recur_in_m

    table = np.asarray(recur_in_m(ell, s, np.array(theta, dtype=np.float64)))
    for m in range(min(abs(s), ell + 1)):
        table[:, m] = harmonics(m, s, theta, ell, ell + 1)[0]
    return table

"""The paper's two schemes for filling in columns, which both work on their Fourier transforms.

Columns are (nodes, ..., ℓ) and results are (len(targets), ..., ℓ). `cutoff` is f_c, in cycles
per multipole: below it a response has a linear phase, and above it only a noise floor.
"""

import numpy as np

from modemix.spectra import Array

_DEGREE = 5


def _delay(ell: Array, like: Array, length: int) -> Array:
    """The phase of an impulse at each `ell`, shaped to broadcast against transforms `like`."""
    phase = -2 * np.pi * np.outer(ell, np.fft.rfftfreq(length)[: like.shape[-1]])
    return (
        (phase % (2 * np.pi)).reshape(len(ell), *[1] * (like.ndim - 2), -1).astype(like.real.dtype)
    )


def _passband(nodes: Array, transforms: Array, length: int, cutoff: float) -> Array:
    """The transforms below the cutoff, each moved back to ℓ = 0.

    A shift of more than N/2 turns the phase by over π per sample, and could not be unwrapped.
    """
    low = transforms[..., : max(1, int((np.fft.rfftfreq(length) < cutoff).sum()))]
    return low * np.exp(-1j * _delay(nodes, low, length))


def fourier(nodes: Array, columns: Array, targets: Array, cutoff: float) -> Array:
    """Magnitudes and unwrapped phases piecewise linear; phases above f_c from the nearest node."""
    length = columns.shape[-1]
    transforms = np.fft.rfft(columns)
    phases = np.unwrap(np.angle(_passband(nodes, transforms, length, cutoff)))
    # Unwrapping leaves each node a free multiple of 2π: take the one nearest to its neighbour.
    level = phases.mean(axis=-1, keepdims=True)
    phases += np.unwrap(level, axis=0) - level
    left = np.clip(np.searchsorted(nodes, targets) - 1, 0, len(nodes) - 2)
    share = np.clip((targets - nodes[left]) / np.diff(nodes)[left], 0, 1)

    def linear(values: Array) -> Array:
        weight = share.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype)
        return (1 - weight) * values[left] + weight * values[left + 1]

    turn = np.exp(1j * np.angle(transforms))[left + (share > 0.5)]
    turn[..., : phases.shape[-1]] = np.exp(1j * (linear(phases) + _delay(targets, phases, length)))
    return np.fft.irfft(linear(np.abs(transforms)) * turn, length)


def model(nodes: Array, columns: Array, targets: Array, cutoff: float) -> Array:
    """A polynomial in ℓ′ for the magnitude at each frequency below f_c, and a linear phase.

    The phase is that of an impulse at ℓ′, so the magnitude is signed. The fit leaves out nodes
    far below the targets, where columns change too fast for a polynomial.
    """
    length = columns.shape[-1]
    used = nodes >= min(nodes[nodes <= targets.min()].max(initial=nodes[0]), nodes[-2])
    magnitudes = _passband(nodes[used], np.fft.rfft(columns[used]), length, cutoff).real

    def powers(ell: Array) -> Array:
        x = np.interp(np.sqrt(ell), np.sqrt(nodes[used][[0, -1]]), [-1, 1])
        return np.polynomial.legendre.legvander(x, min(_DEGREE, used.sum() - 1))

    fit = (powers(targets) @ np.linalg.pinv(powers(nodes[used]))).astype(magnitudes.dtype)
    fitted = np.tensordot(fit, magnitudes, 1)
    return np.fft.irfft(fitted * np.exp(1j * _delay(targets, fitted, length)), length)

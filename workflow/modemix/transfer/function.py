"""The one-dimensional transfer function F_ℓ, by MASTER's iteration (Hivon et al. 2002)."""

import numpy as np

from modemix.estimate.linear import Operator
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import LMIN, MODE_PAIRS, Array, Spectra

# K is ill-conditioned: later iterations fit the simulations' noise and change no bandpower.
ITERATIONS = 20


def dense_kernel(mask: Operator, estimator: Operator, length: int) -> Array:
    """K for the estimator's output, as (6, ℓ, 6, ℓ′ < length)."""
    rows = len(mask.blocks[0, 0])
    columns = np.zeros((6, length, 6, rows))
    for (output, input_), block in mask.blocks.items():
        columns[input_, LMIN:, output] = block[:, LMIN:length].T
    return np.ascontiguousarray(estimator.apply(columns).transpose(2, 3, 0, 1))


def with_cross(autos: Array) -> Array:
    """Extend a factor for TT, EE and BB to all six spectra, by geometric means."""
    return np.vstack([autos, [np.sqrt(np.abs(autos[a] * autos[b])) for a, b in MODE_PAIRS[3:]]])


def transfer_function(observed: Array, kernel: Array, fiducial: Spectra) -> Array:
    """F_ℓ, (6, ℓ′), such that K F C is the fiducial's mean `observed` spectra (6, ℓ).

    Each step adds the residual over C_ℓ and K's row sum, which is f_sky w₂ for anafast.
    """
    length = kernel.shape[3]
    square = np.ascontiguousarray(kernel[:3, LMIN:length, :3, LMIN:])
    target = observed[:3, LMIN:length]
    step = 1 / square[:, length // 2 - 1].sum(axis=(1, 2))[:, None]
    filtered = step * target
    for _ in range(ITERATIONS):
        filtered = filtered + step * (target - np.tensordot(square, filtered, 2))
    autos = np.zeros((3, length))
    autos[:, LMIN:] = filtered / mode_amplitudes(fiducial)[:, LMIN:length] ** 2
    return with_cross(autos)

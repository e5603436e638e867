"""The one-dimensional transfer function F_ℓ, by MASTER's iteration (Hivon et al. 2002)."""

import numpy as np

from modemix.estimate.linear import Operator
from modemix.spectra import LMIN, Array, Spectra

# K is ill-conditioned: later iterations fit the simulations' noise and change no bandpower.
ITERATIONS = 4


def dense_kernel(mask: Operator, estimator: Operator, length: int) -> Array:
    """K for the estimator's output, as (6, ℓ, 6, ℓ′ < length)."""
    rows = len(mask.blocks[0, 0])
    columns = np.zeros((6, length, 6, rows))
    for (output, input_), block in mask.blocks.items():
        columns[input_, LMIN:, output] = block[:, LMIN:length].T
    return np.ascontiguousarray(estimator.apply(columns).transpose(2, 3, 0, 1))


def transfer_function(observed: Array, kernel: Array, inputs: Spectra) -> Array:
    """F_ℓ, (6, ℓ′), such that K F C is the mean `observed` spectra (6, ℓ) of the `inputs` C.

    Each step adds the residual over C_ℓ and K's row sum, which is f_sky w₂ for anafast.
    """
    length = kernel.shape[3]
    square, target = kernel[:, :length], observed[:, :length]
    step = (np.arange(length) >= LMIN) / square[:, length // 2].sum(axis=(1, 2))[:, None]
    filtered = step * target
    rows = square.reshape(6, length, -1)
    for _ in range(ITERATIONS):
        filtered = filtered + step * (target - rows @ filtered.ravel())
    return np.divide(filtered, inputs, out=np.zeros_like(filtered), where=inputs != 0)

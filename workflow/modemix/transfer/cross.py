"""The paper's approximation for the 18 blocks that have TE, EB or TB as input."""

import numpy as np

from modemix.spectra import MODE_PAIRS, Array


def geometric_mean(values: Array) -> Array:
    """Replace XY→XY by √(|XX→XX| |YY→YY|), and the other cross-input blocks by zero."""
    guessed = values.copy()
    guessed[:, :, 3:] = 0
    for index, (a, b) in enumerate(MODE_PAIRS[3:], start=3):
        guessed[index, :, index] = np.sqrt(np.abs(values[a, :, a])) * np.sqrt(
            np.abs(values[b, :, b])
        )
    return guessed

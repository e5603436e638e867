"""MASTER's bandpowers (Hivon et al. 2002): bin the pseudo-spectra, and invert the binned kernel."""

import numpy as np

from modemix.bins import Bins
from modemix.errors import InputError
from modemix.estimate.linear import Operator
from modemix.estimate.mask import COUPLED
from modemix.spectra import SPECTRA, Array, dl_factor

# Pseudo-spectra are kept in single precision, so beyond this their rounding passes for signal.
_SINGULAR = 1e6


def _steps(bins: Bins) -> Array:
    """(ℓ, bins): the C_ℓ that a unit bandpower stands for. It is flat in C_ℓ, or in D_ℓ."""
    average = bins.operator(bins.edges[-1])
    shape = np.ones(bins.edges[-1])
    if bins.weighting == "dl":
        shape[1:] /= dl_factor(np.arange(1, len(shape)))
    return ((average > 0) * shape).T / (average @ shape)


def decoupling(kernel: Operator, bins: Bins, lmax: int) -> Operator:
    """From pseudo-spectra up to `lmax` to bandpowers, for a `kernel` that ends with the `bins`.

    As in NaMaster, the sky is taken to have no power outside the bins. What it does have there
    stays in the bandpowers, and shows in their windows.
    """
    steps, average, blocks = _steps(bins), bins.operator(lmax + 1), {}
    for group in COUPLED:
        binned = np.block(
            [[bins.average(kernel.blocks[out, in_].T).T @ steps for in_ in group] for out in group]
        )
        condition = np.linalg.cond(binned / np.abs(binned).sum(axis=1, keepdims=True))
        if not condition < _SINGULAR:
            raise InputError(
                f"bins: they are too narrow for this mask to tell apart. Their coupling in "
                f"{SPECTRA[group[0]]} has the condition number {condition:.1g}. Make each wider "
                "than 180° over the mask's width."
            )
        inverse = np.linalg.inv(binned).reshape(len(group), len(bins), len(group), len(bins))
        for row, column in np.ndindex(len(group), len(group)):
            blocks[group[row], group[column]] = inverse[row, :, column] @ average
    return Operator(blocks)

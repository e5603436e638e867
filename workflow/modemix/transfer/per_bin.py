"""A transfer function for each bin, as SOOPERCOOL defines it, from a matrix with the whole mixing.

In each bin it is the 6 × 6 matrix that turns the binned pseudo-spectra of unfiltered skies into
those of filtered ones, for skies of one shape of spectrum. It holds nothing between bins.
"""

from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array, as_spectra
from modemix.transfer.binning import bin_shapes
from modemix.transfer.columns.average import Estimate
from modemix.transfer.matrix import TransferMatrix

# SOOPERCOOL draws its skies from C_ℓ = (ℓ + 10)⁻².
_OFFSET, _SLOPE = 10, -2.0


def per_bin_transfer(matrix: TransferMatrix, cl: Any = None) -> Estimate:
    """The transfer function (bins, 6 outputs, 6 inputs), with its Monte Carlo deviations.

    Parameters
    ----------
    matrix
        Of kind "interp" or "full", for an estimator that decouples bandpowers.
    cl
        C_ℓ in μK², (6, ℓ from 0), whose TT, EE and BB the skies have. By default, (ℓ + 10)⁻².
    """
    if (coupling := matrix.coupling) is None:
        raise InputError(
            "A transfer function for each bin needs the interp or full matrix of "
            f"estimator: {{kind: master}}, and this {matrix.kind} matrix is not one. Give that."
        )
    length = matrix.in_band.input_length
    power_law = np.tile((np.arange(length) + _OFFSET) ** _SLOPE, (6, 1))
    shapes = bin_shapes(power_law if cl is None else as_spectra(cl, length, "theory"))

    def coupled(values: Array) -> Array:
        """The binned pseudo-spectra (bins, outputs, inputs) of each input by itself."""
        responses = np.einsum("obil,il->obi", values, shapes)
        return np.tensordot(coupling.binned, responses, 2).swapaxes(0, 1)

    inverse = np.linalg.inv(coupled(coupling.unfiltered))

    def transfer(values: Array) -> Array:
        return coupled(values) @ inverse

    return Estimate(transfer(matrix.values), matrix.uncertainty.through(transfer))

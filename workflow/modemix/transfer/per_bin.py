"""A transfer function for each bin, as SOOPERCOOL defines it, from a matrix with the whole mixing.

In each bin it is the 6 × 6 matrix that turns the binned pseudo-spectra of unfiltered skies into
those of filtered ones, for skies of one shape of spectrum. It holds nothing between bins.
"""

from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array, as_spectra
from modemix.transfer.asymmetric import in_order
from modemix.transfer.binning import bin_shapes
from modemix.transfer.columns.average import Estimate
from modemix.transfer.matrix import MaskCoupling, TransferMatrix

# SOOPERCOOL draws its skies from C_ℓ = (ℓ + 10)⁻².
_OFFSET, _SLOPE = 10, -2.0


def _coupling_and_shapes(matrix: TransferMatrix, cl: Any) -> tuple[MaskCoupling, Array]:
    if (coupling := matrix.coupling) is None:
        raise InputError(
            "A transfer function for each bin needs the interp or full matrix of "
            f"estimator: {{kind: master}}, and this {matrix.kind} matrix is not one. Give that."
        )
    length = matrix.in_band.input_length
    power_law = np.tile((np.arange(length) + _OFFSET) ** _SLOPE, (6, 1))
    return coupling, bin_shapes(power_law if cl is None else as_spectra(cl, length, "theory"))


def per_bin_transfer(matrix: TransferMatrix, cl: Any = None) -> Estimate:
    """The transfer function (bins, 6 outputs, 6 inputs), with its Monte Carlo deviations.

    Parameters
    ----------
    matrix
        Of kind "interp" or "full", for an estimator that decouples bandpowers.
    cl
        C_ℓ in μK², (6, ℓ from 0), whose TT, EE and BB the skies have. By default, (ℓ + 10)⁻².
    """
    coupling, shapes = _coupling_and_shapes(matrix, cl)

    def coupled(values: Array) -> Array:
        """The binned pseudo-spectra (bins, outputs, inputs) of each input by itself."""
        responses = np.einsum("obil,il->obi", values, shapes)
        return np.tensordot(coupling.binned, responses, 2).swapaxes(0, 1)

    inverse = np.linalg.inv(coupled(coupling.unfiltered))

    def transfer(values: Array) -> Array:
        return coupled(values) @ inverse

    return Estimate(transfer(matrix.values), matrix.uncertainty.through(transfer))


def per_bin_in_order(matrix: TransferMatrix, cl: Any = None) -> Array:
    """As `per_bin_transfer`, (bins, 9, 9) in the order of `ORDERED`, if it has both orders."""
    (coupling, shapes), own = _coupling_and_shapes(matrix, cl), matrix.asymmetric
    assert own
    length, bins = shapes.shape[1], len(own.bins)

    def coupled(rows: Array, columns: Array, values: Array) -> Array:
        """An asymmetry is decoupled as its spectrum is."""
        rows = np.einsum("sbtc,tcil->sbil", coupling.binned[3:, :, 3:], rows[..., :length])
        columns, values = (
            np.tensordot(coupling.binned, one[..., :length], 2) for one in (columns, values)
        )
        whole = in_order(values, rows, columns)
        return np.einsum("obil,il->boi", whole, np.vstack([shapes, shapes[3:]]))

    plain, unfiltered = np.zeros((3, bins, 9, length)), coupling.unfiltered
    plain[:, :, 6:] = unfiltered[3:, :, 3:]
    # What the mask moves between E and B lowers EB + BE, and raises EB − BE. Purity stops both.
    masked = np.tensordot(coupling.binned, unfiltered, 2)
    moved = min(masked[1, :, 2], masked[2, :, 1], key=lambda block: np.abs(block).sum())
    plain[1, :, 7] += 2 * np.linalg.solve(coupling.binned[4, :, 4], moved)
    alone = coupled(plain, np.zeros((6, bins, 3, length)), unfiltered)
    return coupled(own.rows, own.columns, matrix.values) @ np.linalg.inv(alone)

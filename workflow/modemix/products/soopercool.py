"""The transfer function for each bin, in the file that SOOPERCOOL reads."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from modemix.files.atomic import atomic_path
from modemix.spectra import LMIN, Array, spectrum_index
from modemix.transfer.asymmetric import ORDERED
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.per_bin import per_bin_in_order, per_bin_transfer

log = logging.getLogger("modemix")
#: SOOPERCOOL's spectra, in its order.
NINE = ("TT", "TE", "TB", "ET", "BT", "EE", "EB", "BE", "BB")


def _share(output: str, input_: str) -> float:
    """How much of our symmetrized block goes into one of SOOPERCOOL's.

    A sky has XY = YX, so only the sum over those two inputs counts. An auto-spectrum takes half
    from each, and a cross-spectrum takes all from the one that has a mode in the same place.
    """
    if input_[0] == input_[1]:
        return 1
    if output[0] == output[1]:
        return 0.5
    return float(output[0] == input_[0] or output[1] == input_[1])


def _as_nine(six: Array) -> Array:
    """(bins, 6, 6) becomes (9, 9, bins)."""
    index = [spectrum_index(name) for name in NINE]
    shares = np.array([[_share(output, input_) for input_ in NINE] for output in NINE])
    return np.moveaxis(six[:, index][:, :, index] * shares, 0, -1)


def write_soopercool(path: str | Path, matrix: TransferMatrix, *, cl: Any = None) -> None:
    """Save the transfer function for each bin that SOOPERCOOL would measure for this pipeline.

    Parameters
    ----------
    path
        The `.npz` file to write or replace. It gets `full_tf`, dimensionless, (9 outputs, 9
        inputs, bins); each element by a name such as `EE_to_BB`, with its Monte Carlo error as
        `EE_to_BB_std`; and `bin_low` and the inclusive `bin_high`.
    matrix
        An "interp" or "full" matrix of the `master` estimator. If it has both orders between two
        bands, EB and BE differ, and so on. The errors are then still those of their mean.
    cl
        C_ℓ in μK², (6, ℓ from 0), of the skies for which the function holds. The default is
        SOOPERCOOL's (ℓ + 10)⁻². A spectrum near your sky's, such as `matrix.fiducial`, is better.

    Raises
    ------
    InputError
        If the matrix is of another kind or estimator.
    """
    found = per_bin_transfer(matrix, cl)
    assert matrix.bins
    if matrix.bins.edges[0] > LMIN:
        log.warning(
            "Warning: the matrix's bins start at ℓ = %d. SOOPERCOOL takes the first bin of this "
            "file for the first of its own, so its binning file must start there too.",
            matrix.bins.edges[0],
        )
    values, errors, edges = _as_nine(found.mean), _as_nine(found.error), np.array(matrix.bins.edges)
    if matrix.asymmetric:
        order = [*map(ORDERED.index, NINE)]
        values = np.moveaxis(per_bin_in_order(matrix, cl)[:, order][:, :, order], 0, -1)
    arrays: dict[str, Any] = {"full_tf": values, "bin_low": edges[:-1], "bin_high": edges[1:] - 1}
    for row, column in np.ndindex(9, 9):
        name = f"{NINE[column]}_to_{NINE[row]}"
        arrays |= {name: values[row, column], f"{name}_std": errors[row, column]}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)

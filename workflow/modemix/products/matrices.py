"""Transfer matrices as FITS files. docs/formats.md describes the layout."""

from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from modemix.bins import Bins
from modemix.products.fits import open_product, write_product
from modemix.transfer.matrix import TransferFunction, TransferMatrix
from modemix.transfer.uncertainty import Uncertainty

_CONTENT = "transfer matrix"


def write_matrix(path: str | Path, matrix: TransferMatrix) -> None:
    """Save a transfer matrix as FITS, with its axes, errors and config.

    Parameters
    ----------
    path
        The file to write. One that exists is replaced.
    matrix
        A matrix of any kind.
    """
    arrays = {
        "MATRIX": matrix.values,
        "ERROR": matrix.uncertainty.sigma,
        "ELL_OUT": matrix.ell_out,
        "ELL_IN": matrix.ell_in,
        "FIDUCIAL": matrix.fiducial,
        "NODES": np.array(matrix.nodes),
        "DEVIATIONS": matrix.uncertainty.shapes,
    }
    cards = {"KIND": matrix.kind, "PREVIEW": "preview" in matrix.info}
    if matrix.bins and matrix.input_bins:
        arrays["EDGES_OUT"] = np.array(matrix.bins.edges)
        arrays["EDGES_IN"] = np.array(matrix.input_bins.edges)
        cards["WEIGHTS"] = matrix.bins.weighting
    if matrix.function:
        arrays |= {f"F_{name.upper()}": part for name, part in asdict(matrix.function).items()}
    write_product(path, _CONTENT, arrays, matrix.info, **cards)


def read_matrix(path: str | Path) -> TransferMatrix:
    """Read a transfer matrix that the workflow or `write_matrix` saved.

    Parameters
    ----------
    path
        A FITS file, such as `results/matrices/150x150/interp.fits`.

    Returns
    -------
    TransferMatrix
        Of the kind that the file holds.

    Raises
    ------
    InputError
        If the file is missing, is not a transfer matrix, or is from a newer modemix.
    """
    with open_product(path, _CONTENT) as (header, arrays, info):
        kind, values = header["KIND"], arrays["MATRIX"]
        shapes = arrays.get("DEVIATIONS", np.zeros((0, *values.shape), dtype=np.int8))
        bins = input_bins = function = None
        if kind == "binned":
            bins = Bins(tuple(arrays["EDGES_OUT"]), header["WEIGHTS"])
            input_bins = Bins(tuple(arrays["EDGES_IN"]), header["WEIGHTS"])
        if kind == "function":
            parts = (arrays[f"F_{part.name.upper()}"] for part in fields(TransferFunction))
            function = TransferFunction(*parts)
        nodes = tuple(int(ell) for ell in arrays.get("NODES", ()))
        errors = Uncertainty(arrays["ERROR"], shapes)
        return TransferMatrix(
            kind, values, errors, arrays["FIDUCIAL"], bins, input_bins, nodes, function, info
        )

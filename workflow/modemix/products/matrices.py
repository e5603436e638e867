"""Transfer matrices as FITS files. docs/formats.md describes the layout."""

from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from modemix.bins import Bins
from modemix.products.compact import definition_parts, read_definition
from modemix.products.fits import (
    ALIASED_VERSION,
    BANDPOWER_ROWS_VERSION,
    COMPACT_VERSION,
    CORRECTED_VERSION,
    FORMAT_VERSION,
    ORDERED_VERSION,
    SLOPES_VERSION,
    open_product,
    write_product,
)
from modemix.transfer.aliased import Aliased
from modemix.transfer.asymmetric import Asymmetric
from modemix.transfer.definition import Definition
from modemix.transfer.matrix import MaskCoupling, TransferFunction, TransferMatrix
from modemix.transfer.reference.difference import Corrected
from modemix.transfer.uncertainty import DeferredUncertainty, Uncertainty

_CONTENT = "transfer matrix"
_ALIASED = "ALIASED", "ALIASED_ERROR", "ALIASED_DEVIATIONS", "ALIASED_WEIGHTS"
_ASYMMETRIC = "ASYMMETRIC_EDGES", "ASYMMETRIC_ROWS", "ASYMMETRIC_COLUMNS", "ASYMMETRIC_DEVIATIONS"


def _unchanged_definition(matrix: TransferMatrix) -> Definition | Corrected | None:
    """The matrix's definition, if its values and errors are still those that it gives."""
    definition, errors = matrix.definition, matrix.uncertainty
    if definition and isinstance(errors, DeferredUncertainty):
        same_errors = errors.expand == definition.uncertainty
        if same_errors and np.array_equal(definition.values(), matrix.values):
            return definition
    return None


def write_matrix(path: str | Path, matrix: TransferMatrix, *, compact: bool = False) -> None:
    """Save a transfer matrix as FITS, with its axes, errors and config.

    Parameters
    ----------
    path
        The file to write. One that exists is replaced.
    matrix
        A matrix of any kind.
    compact
        Whether to save only what defines an "interp" or "function" matrix, as the workflow does.
        The file is then much smaller, but only `read_matrix` can expand it. A matrix with no
        `definition`, or that has been changed since, is saved whole all the same.
    """
    if compact and (definition := _unchanged_definition(matrix)):
        version, (arrays, cards) = COMPACT_VERSION, definition_parts(definition)
    else:
        errors, version, cards = matrix.uncertainty, FORMAT_VERSION, {}
        arrays = {"MATRIX": matrix.values, "ERROR": errors.sigma, "DEVIATIONS": errors.shapes}
    arrays |= {
        "ELL_OUT": matrix.ell_out,
        "ELL_IN": matrix.ell_in,
        "FIDUCIAL": matrix.fiducial,
        "NODES": np.array(matrix.nodes),
    }
    cards |= {"KIND": matrix.kind, "PREVIEW": "preview" in matrix.info}
    if matrix.bins:
        arrays["EDGES_OUT"], cards["WEIGHTS"] = np.array(matrix.bins.edges), matrix.bins.weighting
    if matrix.input_bins:
        arrays["EDGES_IN"] = np.array(matrix.input_bins.edges)
    elif matrix.bins:
        cards["COMPACT"], version = version == COMPACT_VERSION, BANDPOWER_ROWS_VERSION
        cards["COUPLING"] = matrix.coupling is not None
    if "SHIFT" in arrays:
        cards, version = {"COMPACT": True, "COUPLING": False} | cards, CORRECTED_VERSION
    if above := matrix.aliased:
        parts = above.values, above.uncertainty.sigma, above.uncertainty.shapes, above.weights
        arrays |= zip(_ALIASED, parts, strict=True)
        cards = {"COMPACT": "MATRIX" not in arrays, "COUPLING": False} | cards
        version = ALIASED_VERSION
    if "SLOPE_SHAPES" in arrays:
        cards["ALIASED"], version = bool(matrix.aliased), SLOPES_VERSION
    if own := matrix.asymmetric:
        parts = np.array(own.bins.edges), own.rows, own.columns, own.deviations
        arrays |= zip(_ASYMMETRIC, parts, strict=True)
        cards = {"COMPACT": "MATRIX" not in arrays, "COUPLING": False} | cards
        cards |= {"ALIASED": bool(matrix.aliased), "WEIGHTS": own.bins.weighting}
        version = ORDERED_VERSION
    if matrix.coupling:
        arrays |= {"COUPLING": matrix.coupling.binned, "UNFILTERED": matrix.coupling.unfiltered}
    if matrix.function:
        arrays |= {f"F_{name.upper()}": part for name, part in asdict(matrix.function).items()}
    write_product(path, _CONTENT, arrays, matrix.info, version=version, **cards)


def read_matrix(path: str | Path) -> TransferMatrix:
    """Read a transfer matrix that the workflow or `write_matrix` saved.

    Parameters
    ----------
    path
        A FITS file, such as `results/matrices/150x150/interp.fits`.

    Returns
    -------
    TransferMatrix
        Of the kind that the file holds. A compact file's values are expanded at once, and its
        errors when they are first used.

    Raises
    ------
    InputError
        If the file is missing, is not a transfer matrix, or is from a newer modemix.
    """
    with open_product(path, _CONTENT, newest=ORDERED_VERSION) as (header, arrays, info):
        kind, definition = header["KIND"], None
        has_cards = header["FORMAT"] >= BANDPOWER_ROWS_VERSION
        has_bandpower_rows = header["FORMAT"] == BANDPOWER_ROWS_VERSION or "EDGES_OUT" in arrays
        errors: Uncertainty
        if header["COMPACT"] if has_cards else header["FORMAT"] == COMPACT_VERSION:
            definition = read_definition(path, header, arrays)
            values, errors = definition.values(), DeferredUncertainty(definition.uncertainty)
        else:
            values = arrays["MATRIX"]
            shapes = arrays.get("DEVIATIONS", np.zeros((0, *values.shape), dtype=np.int8))
            errors = Uncertainty(arrays["ERROR"], shapes)
        bins = input_bins = function = coupling = aliased = asymmetric = None
        if kind == "binned" or has_bandpower_rows:
            bins = Bins(tuple(arrays["EDGES_OUT"]), header["WEIGHTS"])
        if has_cards and header["COUPLING"]:
            coupling = MaskCoupling(arrays["COUPLING"], arrays["UNFILTERED"])
        if kind == "binned":
            input_bins = Bins(tuple(arrays["EDGES_IN"]), header["WEIGHTS"])
        if kind == "function":
            parts = (arrays[f"F_{part.name.upper()}"] for part in fields(TransferFunction))
            function = TransferFunction(*parts)
        if header["FORMAT"] == ALIASED_VERSION or header.get("ALIASED"):
            above, sigma, shapes, weights = (arrays[name] for name in _ALIASED)
            aliased = Aliased(above, Uncertainty(sigma, shapes), weights)
        if header["FORMAT"] == ORDERED_VERSION:
            edges, rows, columns = (arrays[name] for name in _ASYMMETRIC[:3])
            deviations = arrays.get(_ASYMMETRIC[3], np.zeros((0, *rows.shape[:2])))
            asymmetric = Asymmetric(
                Bins(tuple(edges), header["WEIGHTS"]), rows, columns, deviations
            )
        nodes = tuple(int(ell) for ell in arrays.get("NODES", ()))
        fiducial = arrays["FIDUCIAL"]
        return TransferMatrix(
            kind,
            values,
            errors,
            fiducial,
            bins,
            input_bins,
            nodes,
            function,
            info,
            definition,
            coupling,
            aliased,
            asymmetric,
        )

"""A stand-in's matrix of any kind, with the reference's correction applied."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from modemix.spectra import Array
from modemix.transfer.binning import bin_shapes
from modemix.transfer.matrix import TransferFunction, TransferMatrix
from modemix.transfer.reference.difference import Corrected, ReferenceCorrection, own_response
from modemix.transfer.reference.trust import Comparison
from modemix.transfer.uncertainty import DeferredUncertainty


def _function(
    function: TransferFunction, correction: ReferenceCorrection, ell_out: Array
) -> TransferFunction:
    factor = 1 + own_response(correction.change.mean)
    error = own_response(correction.change.error)
    inputs = correction.bin_of(np.arange(function.total.shape[1]))
    outputs = correction.bin_of(ell_out[: function.gain.shape[1]])
    return replace(
        function,
        total=function.total * factor[:, inputs],
        gain=function.gain * factor[:, outputs],
        gain_error=np.hypot(
            function.gain_error * factor[:, outputs], function.gain * error[:, outputs]
        ),
    )


def _in_bins(binned: TransferMatrix, columns: Array) -> Array:
    """From (..., 6, ℓ′) to the columns of a binned matrix."""
    shapes, bins = bin_shapes(binned.fiducial), binned.input_bins
    assert bins
    return (columns * shapes) @ (bins.operator(shapes.shape[1]).T > 0) / bins.average(shapes)


def corrected(
    matrix: TransferMatrix,
    comparison: Comparison,
    build_binned: Callable[[], TransferMatrix],
    warnings: Sequence[str],
) -> TransferMatrix:
    """A matrix of kind "function" needs the stand-in's binned matrix too."""
    ell, function, correction = matrix.ell_out, matrix.function, comparison.correction
    if correction.slopes and (function or matrix.input_bins):
        binned = (matrix if matrix.input_bins else build_binned()).in_band
        correction = replace(
            correction, slopes=correction.slopes.with_inputs(partial(_in_bins, binned))
        )
    if function:
        binned = build_binned().in_band
        inputs = binned.inputs(binned.fiducial)
        own = np.einsum("sbsc,sc->sb", binned.values, inputs)
        correction = correction.of_function(own, binned.apply(binned.fiducial), inputs)
        function = _function(function, correction, ell)
    assert not isinstance(matrix.definition, Corrected)
    definition = matrix.definition and Corrected(matrix.definition, correction, ell)
    errors = partial(correction.uncertainty, matrix.values, matrix.uncertainty, ell)
    notes = {
        "reference_draws": len(comparison.left_out),
        "warnings": [*matrix.info.get("warnings", ()), *warnings],
    }
    return replace(
        matrix,
        values=correction.values(matrix.values, ell),
        uncertainty=DeferredUncertainty(definition.uncertainty if definition else errors),
        function=function,
        definition=definition,
        aliased=matrix.aliased and matrix.aliased.changed(partial(correction.scaled, ell=ell)),
        info=matrix.info | notes,
    )

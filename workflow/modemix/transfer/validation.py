"""How well matrices predict skies that they were not made from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.estimate.interface import MaskedEstimator
from modemix.spectra import Array, Spectra
from modemix.transfer.aliased import Aliased
from modemix.transfer.columns.average import Estimate
from modemix.transfer.matrix import TransferMatrix


def bandpowers(spectra: Estimate, bins: Bins) -> dict[str, Array]:
    """The mean bandpowers of simulated skies, and the error on that mean."""
    binned = Estimate(bins.average(spectra.mean), bins.average(spectra.deviations))
    return {"value": binned.mean, "error": binned.error}


def prediction(matrix: TransferMatrix, cl: Spectra, bins: Bins) -> dict[str, Array]:
    """A matrix's bandpowers for `cl`, and their Monte Carlo error."""
    return {
        "value": matrix.bandpowers(matrix.apply(cl), bins),
        "error": matrix.apply_error(cl, bins=bins),
    }


def difference_of(simulated: dict[str, Any], predicted: dict[str, Any]) -> tuple[Array, Array]:
    """Simulated less predicted, and their joint error."""
    errors = (np.nan_to_num(np.array(one["error"], dtype=float)) for one in (simulated, predicted))
    return np.subtract(simulated["value"], predicted["value"], dtype=float), np.hypot(*errors)


def compare(simulated: dict[str, Any], predicted: dict[str, Any]) -> tuple[Array, Array, Array]:
    """Simulated over predicted, its error, and their difference in units of the joint error."""
    found, expected = (np.array(side["value"], dtype=float) for side in (simulated, predicted))
    difference, error = difference_of(simulated, predicted)
    with np.errstate(divide="ignore", invalid="ignore"):
        return found / expected, error / np.abs(expected), difference / error


def truncated_predictions(values: Array, cl: Spectra, bins: Bins) -> dict[int, Array]:
    """BB bandpowers from a matrix (6, bins, 6, ℓ′) whose inputs are cut at several ℓmax."""
    last, top = bins.edges[-1] - 1, values.shape[3] - 1
    return {
        cut: np.tensordot(values[2, :, :, : cut + 1], cl[:, : cut + 1], 2)
        for cut in sorted({last, (last + top) // 2, top})
    }


def against_skies(
    matrices: Mapping[str, TransferMatrix],
    anafast: tuple[Array, Aliased | None] | None,
    cl: Spectra,
    pseudo: Estimate,
    estimator: MaskedEstimator,
    bins: Bins,
) -> dict[str, Any]:
    """Simulated and predicted bandpowers of skies drawn from `cl`, whose mean is `pseudo`.

    With the matrix (6, bins, 6, ℓ′) of plain `anafast` and its aliased part, the same for its BB.
    """
    estimated = Estimate(
        *(estimator.bandpowers(one, bins) for one in (pseudo.mean, pseudo.deviations))
    )
    compared: dict[str, Any] = {
        "simulated": {"value": estimated.mean, "error": estimated.error},
        "deviations": len(pseudo.deviations),
        "predicted": {kind: prediction(one, cl, bins) for kind, one in matrices.items()},
    }
    if anafast is not None:
        values, above = anafast
        folded = bins.average(above.apply(cl[:, : above.weights.shape[1]])[2]) if above else 0
        predicted = truncated_predictions(values, cl, bins)
        compared["e_to_b"] = {
            "simulated": {key: rows[2] for key, rows in bandpowers(pseudo, bins).items()},
            "predicted": {cut: own + folded for cut, own in predicted.items()},
        }
    return compared

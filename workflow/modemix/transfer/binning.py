"""J_bb′ from simulated bins, or from any ℓ-by-ℓ matrix as in the paper's appendix."""

from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.errors import InputError
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import Array, Spectra, as_spectra, pair_products
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.uncertainty import Uncertainty


def bin_shapes(fiducial: Spectra) -> Spectra:
    """How each input is spread within a bin: as the fiducial, or as √(C^XX C^YY) for XY.

    A cross-spectrum's own shape would not do, since it can be zero or change sign.
    """
    return pair_products(mode_amplitudes(fiducial))


def bin_responses(
    responses: Array, bins: Bins | None, input_bins: Bins, fiducial: Spectra
) -> Array:
    """J_bb′ from the output spectra (6, ℓ, 6, input bins) of the `bin_shapes` in each bin.

    With no `bins`, those spectra are bandpowers already.
    """
    if bins:
        responses = np.moveaxis(bins.average(np.moveaxis(responses, 1, -1)), -1, 1)
    return responses / input_bins.average(bin_shapes(fiducial))


def _edges_in(config: dict[str, Any]) -> list[int]:
    if isinstance(bins := config["bins"], list):
        return bins
    return [bins["start"] + bins["width"] * index for index in range(bins["count"] + 1)]


def bin_matrix(full: TransferMatrix, bins: Bins, *, fiducial: Any = None) -> TransferMatrix:
    """Reduce an ℓ-by-ℓ matrix to J_bb′ in any bins, with no new simulation.

    The formula is in the appendix of Leung et al.

    Parameters
    ----------
    full
        A matrix that is not binned, usually of kind "interp" or "full".
    bins
        The new bins. They must end within the matrix's inputs. The `master` estimator decouples
        its own bins, so its matrices take only those, with any fiducial. So do matrices that a
        reference has corrected.
    fiducial
        C_ℓ in μK², (6, ℓ from 0), which weights the multipoles within each input bin. Choose it
        close to the sky that you will correct. The default is the matrix's own fiducial.

    Returns
    -------
    TransferMatrix
        Of kind "binned", with guard bins and Monte Carlo errors.
    """
    if "reference_draws" in full.info and list(bins.edges) != _edges_in(full.info["config"]):
        raise InputError(
            "bins: this matrix has a reference's correction, which holds only in the config's own "
            "bins. For others, change bins in the config and run it again: the real pipeline's "
            "maps are reused."
        )
    length = full.in_band.input_length
    if full.input_bins:
        raise InputError("The matrix is binned already. Rebin an interp or full matrix.")
    if full.bins and full.bins != bins:
        raise InputError(
            f"bins: the matrix's rows are bandpowers that were decoupled with the edges "
            f"{list(full.bins.edges)} and {full.bins.weighting} weights. Give those. For others, "
            "change bins in the config and run it again, which reuses the simulated columns."
        )
    if bins.edges[-1] > length:
        raise InputError(
            f"bins: they reach ℓ = {bins.edges[-1] - 1}, but the matrix's inputs end at "
            f"{length - 1}. Use lower bins."
        )
    whole = as_spectra(
        full.fiducial if fiducial is None else fiducial, full.input_length, "fiducial"
    )
    fiducial = whole[:, :length]
    input_bins = bins.with_guards(length)
    spread = bin_shapes(fiducial)[:, :, None] * (input_bins.operator(length).T > 0)

    def reduce(values: Array) -> Array:
        responses = np.stack([values[:, :, i] @ spread[i] for i in range(6)], axis=2)
        return bin_responses(responses, None if full.bins else bins, input_bins, fiducial)

    errors = Uncertainty.from_deviations(full.uncertainty.through(reduce))
    info = full.info | {"binned_from": full.kind} | ({"decoupled": True} if full.bins else {})
    above = full.aliased and full.aliased.changed(
        lambda values: np.moveaxis(full.bandpowers(np.moveaxis(values, 1, -1), bins), -1, 1)
    )
    return TransferMatrix(
        "binned", reduce(full.values), errors, whole, bins, input_bins, info=info, aliased=above
    )


def binning_error(full: TransferMatrix, bins: Bins, cl: Any, *, fiducial: Any = None) -> Array:
    """The error δ_b that J_bb′ makes for a sky whose shape within bins is not the fiducial's.

    The formula is in the appendix of Leung et al.

    Parameters
    ----------
    full
        A matrix that is not binned, which is taken as the truth.
    bins
        The bins of J_bb′.
    cl
        The sky's true C_ℓ in μK², (6, ℓ from 0).
    fiducial
        The C_ℓ that J_bb′ is weighted with, as for `bin_matrix`.

    Returns
    -------
    ndarray
        The observed bandpowers that `full` predicts, less those that J_bb′ predicts: (6, bins),
        in μK².
    """
    full = full.in_band
    binned = bin_matrix(full, bins, fiducial=fiducial)
    return full.bandpowers(full.apply(cl), bins) - binned.apply(cl)

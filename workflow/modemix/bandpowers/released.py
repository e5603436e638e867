"""Functions that earlier releases offered, and that modemix itself no longer calls."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from modemix.bandpowers.correction import correct_mean, unmix
from modemix.bandpowers.result import Bandpowers
from modemix.bandpowers.white_noise import split_noise as split_noise
from modemix.observe.coverage import invert
from modemix.observe.interface import Skies
from modemix.spectra import SPECTRA, Array
from modemix.transfer.matrix import TransferMatrix

# Correlations are measured from few splits. Fading them out over this many bins keeps the
# covariance invertible, and the variances as they are.
_CORRELATED_BINS = 4
_LEAST_VARIANCE = 0.5


def mean_and_covariance(cross: Array) -> tuple[Array, Array]:
    """Of bandpowers (splits, splits, ..., bins) between each two splits; the diagonal is not used.

    The covariance is over the flattened trailing axes, and is that of the noise for this one sky.
    A cross-spectrum is the signal, plus a term a_i + a_j of signal × noise that pairs with a
    common split share, plus noise × noise e_ij of its own. With n splits the mean's variance is
    4 var(a)/n + 2 var(e)/(n(n−1)), and an analysis of variance separates the two.
    """
    n, shape = len(cross), cross.shape[2:]
    pairs = (cross + cross.swapaxes(0, 1)).reshape(n, n, -1).astype(np.float64) / 2
    upper = np.triu_indices(n, 1)
    mean = pairs[upper].mean(axis=0)
    centred = (pairs - mean) * ~np.eye(n, dtype=bool)[:, :, None]
    shared = centred.sum(axis=1) / (n - 2)
    own = (centred - shared[:, None] - shared[None, :])[upper]
    own_covariance = own.T @ own / (n * (n - 3) / 2)
    shared_covariance = shared.T @ shared / (n - 1)
    noise_term = 2 * np.diag(own_covariance) / (n * (n - 1))
    # The estimate of var(a) also holds var(e)/(n − 2). Taking that off can overshoot, so there is
    # a floor; one as high as the e term itself would bias the errors up.
    signal_term = 4 * (np.diag(shared_covariance) - np.diag(own_covariance) / (n - 2)) / n
    variance = np.maximum(noise_term + signal_term, _LEAST_VARIANCE * noise_term)

    pooled = 4 * shared_covariance / n + 2 * own_covariance / (n * (n - 1))
    scale = np.sqrt(
        np.divide(variance, np.diag(pooled), out=np.zeros_like(mean), where=variance > 0)
    )
    index = np.arange(len(mean)) % shape[-1]
    fade = np.maximum(1 - np.abs(index[:, None] - index) / _CORRELATED_BINS, 0)
    return mean.reshape(shape), pooled * np.outer(scale, scale) * fade


def windows_of(
    binned: TransferMatrix, fine: TransferMatrix, spectra: Sequence[str] = SPECTRA
) -> Array:
    """J_bb′⁻¹ P J_ℓℓ′, (6, bins, 6, ℓ′). The `fine` matrix is ℓ-by-ℓ."""
    assert binned.bins
    return unmix(binned, fine.binned_rows(binned.bins), spectra)


def correct(
    cross: Array,
    pairs: dict[str, tuple[str, str]],
    binned: Mapping[str, TransferMatrix],
    windows: Array,
    binning_errors: Array,
    spectra: Sequence[str] = SPECTRA,
) -> Bandpowers:
    """`correct_mean` for bandpowers (splits, splits, pairs, 6, bins), with their scatter."""
    mean = mean_and_covariance(cross)[0]
    found = correct_mean(mean, pairs, binned, windows, binning_errors, spectra)
    by_pair = zip(pairs, np.moveaxis(cross, (0, 1), (3, 4)), strict=True)
    unmixed = np.array([unmix(binned[pair], own, spectra) for pair, own in by_pair])
    covariance = mean_and_covariance(np.moveaxis(unmixed, (3, 4), (0, 1)))[1]
    kept = 1 + 0 * found["cl"]
    info = {"splits": len(cross), "spectra": list(spectra)}
    return Bandpowers(**found, covariance=covariance * np.outer(kept, kept), info=info)


Receivers: TypeAlias = Sequence[tuple[Any, Skies, float]]  #: a `Timestream`, skies and weight


def split_inverse(receivers: Receivers, pixels: Array) -> Array:
    """N⁻¹ (pixels, 3, 3). A split is sparse, so receivers are summed before pixels are dropped."""
    normal = np.sum([weight * one.coverage.on(pixels) for one, _, weight in receivers], axis=0)
    return invert(normal, receivers[0][0].rcond)


def observe_split(receivers: Receivers, pixels: Array) -> Array:
    """One split's maps, (pixels, 3, n)."""
    binned = sum(weight * one.bin(skies, pixels) for one, skies, weight in receivers)
    return (split_inverse(receivers, pixels) @ binned).astype(np.float32)

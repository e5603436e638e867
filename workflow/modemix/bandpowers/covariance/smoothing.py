"""Noisy ratios of variances, pooled between neighbouring bins by Gaussian-process regression."""

import numpy as np

from modemix.spectra import Array

# Ratios are taken to vary over this range of ln ℓ.
_WIDTH = 0.7


def neighbourliness(centers: Array) -> Array:
    """The prior correlation (bins, bins) of a ratio that is smooth in ℓ."""
    distance = np.log(centers)[:, None] - np.log(centers)
    return np.exp(-((distance / _WIDTH) ** 2) / 2)


def pooled(ratio: Array, freedom: Array, prior: Array) -> Array:
    """The best estimate of ratios of variances, each measured with some degrees of `freedom`.

    `prior` is the covariance of their logarithms, flattened, about a ratio of 1. An entry that is
    not a positive number counts as unmeasured.
    """
    known = (np.isfinite(ratio) & (ratio > 0) & (freedom > 0)).ravel()
    dof = np.maximum(np.broadcast_to(freedom, ratio.shape).ravel()[known], 2)
    # The logarithm of χ²/n has a mean near −1/n, and a variance near 2/(n − 1).
    measured = np.log(ratio.ravel()[known]) + 1 / dof + 1 / (3 * dof**2)
    system = prior[np.ix_(known, known)] + np.diag(2 / (dof - 1))
    return np.exp(prior[:, known] @ np.linalg.solve(system, measured)).reshape(ratio.shape)


def fading(bins: int, reach: float) -> Array:
    """(bins, bins): a factor for correlations, which falls from 1 to 0 over `reach` bins."""
    distance = np.abs(np.subtract.outer(range(bins), range(bins)))
    return np.maximum(1 - distance / reach, 0)

"""Noisy ratios of variances, pooled between neighbouring bins by Gaussian-process regression."""

from collections.abc import Sequence

import numpy as np

from modemix.spectra import Array, ratio_or

# Ratios are taken to vary over this range of ln ℓ.
_WIDTH = 0.7
# How well the logarithm of any other part of a measured variance is known.
_OF_THE_REST = 0.3
_STEPS, _SETTLED = 30, 1e-6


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


def _likeliest(
    ratio: Array, freedom: Array, share: Array, prior: Array
) -> tuple[Array, Array, float]:
    """For flat arrays: the mean and variance of the logarithms, and that of the evidence."""
    # The rest of a variance has heavy tails, which must not pass for a huge excess of its share.
    weight = share * freedom / (2 + freedom * (_OF_THE_REST * (1 - share)) ** 2)
    logarithm = np.zeros(len(ratio))
    for _ in range(_STEPS):
        expected = 1 + share * np.expm1(logarithm)
        part = share * np.exp(logarithm) / expected
        system = np.eye(len(ratio)) + (weight * part**2)[:, None] * prior
        pull = np.linalg.solve(system, weight * part * (part * logarithm + ratio / expected - 1))
        logarithm += (step := np.clip(prior @ pull - logarithm, -1, 1))
        if np.abs(step).max() < _SETTLED:
            break
    variance = np.diag(np.linalg.solve(system.T, prior))
    misfit = weight @ (ratio / expected - 1 - np.log(np.where(ratio > 0, ratio / expected, 1)))
    return logarithm, variance, -misfit - (pull @ logarithm + np.linalg.slogdet(system)[1]) / 2


def pooled_among(
    ratio: Array, freedom: Array, share: Array, priors: Sequence[Array]
) -> tuple[Array, Array]:
    """As `pooled`, for heavy tails, and with each of several `priors` as far as it fits.

    Only a `share` of each measured variance is the one that is asked for. Also returns the
    variance of the results' logarithms.
    """
    given = ratio.ravel(), (freedom * (ratio > 0)).ravel(), share.ravel()
    each = (_likeliest(*given, prior) for prior in priors)
    means, variances, evidence = map(np.array, zip(*each, strict=True))
    odds = np.exp(evidence - evidence.max())
    mean, square = (np.average(one, 0, odds) for one in (means, means**2 + variances))
    doubt = (square - mean**2).reshape(ratio.shape)
    return np.exp(mean.reshape(ratio.shape) + doubt / 2), doubt


def shrunk_covariance(samples: Array) -> Array:
    """That of (k, n) samples, with the correlations lowered by as much as is chance in them."""
    count, sigma = len(samples), samples.std(axis=0, ddof=1)
    unit = ratio_or(0, samples - samples.mean(axis=0), sigma)
    correlation, apart = unit.T @ unit / (count - 1), 1 - np.eye(len(sigma))
    chance = ((unit**2).T @ unit**2 / count - (correlation * (1 - 1 / count)) ** 2) / (count - 1)
    # Schäfer and Strimmer (2005)
    lost = min(float(ratio_or(1, (apart * chance).sum(), (apart * correlation**2).sum())), 1)
    return correlation * (1 - lost * apart) * np.outer(sigma, sigma)


def fading(bins: int, reach: float) -> Array:
    """(bins, bins): a factor for correlations, which falls from 1 to 0 over `reach` bins."""
    distance = np.abs(np.subtract.outer(range(bins), range(bins)))
    return np.maximum(1 - distance / reach, 0)

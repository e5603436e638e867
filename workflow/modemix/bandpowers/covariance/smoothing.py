"""Noisy ratios of variances, pooled between neighbouring bins by Gaussian-process regression."""

import numpy as np

from modemix.spectra import Array, ratio_or

# Ratios are taken to vary over this range of ln ℓ.
_WIDTH = 0.7
# How well the logarithm of any other part of a measured variance is known.
_OF_THE_REST = 0.3
_WIDTHS = 0.3, 1, 3


def neighbourliness(centers: Array) -> Array:
    """The prior correlation (bins, bins) of a ratio that is smooth in ℓ."""
    distance = np.log(centers)[:, None] - np.log(centers)
    return np.exp(-((distance / _WIDTH) ** 2) / 2)


def _posterior(
    ratio: Array, freedom: Array, prior: Array, share: Array | float
) -> tuple[Array, Array, float]:
    """The mean and variance of the ratios' logarithms, and the logarithm of the evidence."""
    known = (np.isfinite(ratio) & (ratio > 0) & (freedom > 0)).ravel()
    dof = np.maximum(np.broadcast_to(freedom, ratio.shape).ravel()[known], 2)
    # The logarithm of χ²/n has a mean near −1/n, and a variance near 2/(n − 1).
    measured = np.log(ratio.ravel()[known]) + 1 / dof + 1 / (3 * dof**2)
    part = np.broadcast_to(share, ratio.shape).ravel()[known]
    linked, variance = prior[:, known] * part, 2 / (dof - 1) + (_OF_THE_REST * (1 - part)) ** 2
    system = part[:, None] * linked[known] + np.diag(variance)
    solved = np.linalg.solve(system, np.column_stack([measured, linked.T]))
    evidence = -(measured @ solved[:, 0] + np.linalg.slogdet(system)[1]) / 2
    left = np.diag(prior) - np.einsum("ik,ki->i", linked, solved[:, 1:])
    return (linked @ solved[:, 0]).reshape(ratio.shape), left.reshape(ratio.shape), evidence


def pooled(ratio: Array, freedom: Array, prior: Array) -> Array:
    """The best estimate of ratios of variances, each measured with some degrees of `freedom`.

    `prior` is the covariance of their logarithms, flattened, about a ratio of 1. An entry that is
    not a positive number counts as unmeasured.
    """
    return np.exp(_posterior(ratio, freedom, prior, 1)[0])


def pooled_at_any_width(
    ratio: Array, freedom: Array, prior: Array, share: Array
) -> tuple[Array, Array]:
    """As `pooled`, if the ratios may be far nearer to 1 than the `prior` says, or far further.

    Only a `share` of each measured variance is the one that is asked for. Also returns the
    variance of the results' logarithms.
    """
    each = (_posterior(ratio, freedom, width**2 * prior, share) for width in _WIDTHS)
    means, variances, evidence = map(np.array, zip(*each, strict=True))
    odds = np.exp(evidence - evidence.max())
    mean, square = (np.average(one, 0, odds) for one in (means, means**2 + variances))
    return np.exp(mean + (square - mean**2) / 2), square - mean**2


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

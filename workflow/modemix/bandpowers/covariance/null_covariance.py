"""The covariance of one instrument's observed null spectra, and how far they are from Gaussian."""

import numpy as np

from modemix.bandpowers.covariance.leftover import Leftover
from modemix.bandpowers.covariance.noise import Noise
from modemix.bandpowers.covariance.positive import outer, positive_part, root
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import neighbourliness, pooled_among, shrunk_covariance
from modemix.bandpowers.layout import Layout
from modemix.spectra import MODE_PAIRS, Array, ratio_or

# What few modes add to the variance of a squared pull, times their number. It would be 12 if the
# errors were known, but they rise and fall with the null spectrum itself.
_OF_FEW_MODES = 2
# How far the logarithm of the variance of noise × leftover may be from that of unrelated fields.
_IN_ALL, _IN_EACH, _SMOOTHLY = 0.5, 0.3, 0.2


def _between(quadratic: Quadratic, noise: Noise, one: Array, two: Array) -> Array:
    """From two powers (bins, fields, fields) to each pair's covariance, (pairs, 6 · bins, …)."""
    layout, modes = Layout(len(noise.shares) // 3), outer(noise.factor[0].T ** 0.25)
    scale = np.sqrt(quadratic.cross_factors(layout)[:6].T)[..., None]
    found = np.empty((len(layout.pairs), 6, len(one), 6, len(one)))
    for whole, slots in zip(found, np.arange(layout.symmetric).reshape(-1, 6), strict=True):
        factors = scale * root(layout.gaussian(one * modes, two * modes, slots))
        whole[:] = np.tensordot(factors, factors, (2, 2)).transpose(1, 0, 3, 2)
        whole *= noise.correlation[:, None]
    return found.reshape(len(found), 6 * len(one), -1)


def _of_noise(quadratic: Quadratic, noise: Noise, weights: Array) -> Array:
    shares, apart = noise.shares, ~np.eye(noise.splits, dtype=bool)
    own, mean = (
        np.einsum("fi,ij,fj->f", shares, one, shares) for one in (weights**2, apart / apart.sum())
    )
    power = quadratic.powers(noise.smoothed) * outer((own / mean) ** 0.25)
    return _between(quadratic, noise, power, power)


def _of_both(quadratic: Quadratic, noise: Noise, weights: Array, sky: Leftover) -> Array:
    """Each split's noise meets the leftover of all that it is crossed with."""
    met = sky.power(weights * noise.shares.mean(axis=0) @ weights).mean(axis=0)
    most = np.linalg.eigvalsh(weights @ weights)[-1] * noise.shares.max() * (noise.splits - 1)
    ratio = np.clip(ratio_or(0, met, sky.in_differences.mean(axis=0)), 0, most)
    left = quadratic.powers(sky.scatter.noise) * outer(np.sqrt(ratio.T))
    return 2 * _between(quadratic, noise, positive_part(quadratic.powers(noise.smoothed)), left)


def _as_measured(covariance: Array, samples: Array, of_sky: Array, centers: Array) -> Array:
    """One pair's `_of_both`, scaled to `samples` (k, 6, bins) of it that also hold the sky's twice.

    The leftover lies in modes that some splits have lost, and their noise has often lost them too.
    """
    near = _SMOOTHLY**2 * neighbourliness(centers)
    prior = _IN_ALL**2 + np.kron(np.eye(6), _IN_EACH**2 + near)
    whole = np.diag(covariance) + 2 * np.diag(of_sky)
    ratio = ratio_or(0, np.square(samples).mean(axis=0).ravel(), whole)
    share, freedom = ratio_or(0, np.diag(covariance), whole), np.array(len(samples))
    return covariance * outer(np.sqrt(pooled_among(ratio, freedom, share, [prior])[0]))


def null_moments(
    quadratic: Quadratic, noise: Noise, weights: Array, sky: Leftover | None, mixed: Array | None
) -> tuple[Array, Array, Array]:
    """Of the cross-spectra between splits, summed with `weights` (splits, splits).

    `mixed` is the sky's `with_data`. Returns their mean (pairs, 6, bins), each pair's covariance,
    and their `NullTest.spread`.
    """
    covariance, layout = _of_noise(quadratic, noise, weights), Layout(len(noise.shares) // 3)
    fields = np.array([[(3 * i + x, 3 * j + y) for x, y in MODE_PAIRS] for i, j in layout.pairs])
    spread = (_OF_FEW_MODES / noise.modes + 3 * noise.doubt)[fields].mean(axis=2)
    if not sky or mixed is None:
        return np.zeros(spread.shape), covariance, spread
    each, mixed = (np.tensordot(one, weights, ((1, 2), (0, 1))) for one in (sky.cross, mixed))
    count, mean = len(each), each.mean(axis=0)
    of_sky = np.array([shrunk_covariance(one.reshape(count, -1)) for one in each.swapaxes(0, 1)])
    for pair, both in enumerate(_of_both(quadratic, noise, weights, sky)):
        covariance[pair] += _as_measured(both, mixed[:, pair], of_sky[pair], quadratic.bins.centers)
    covariance += (1 + 1 / count) * of_sky
    share = ratio_or(0, *(np.einsum("pii->pi", one) for one in (of_sky, covariance)))
    share = share.reshape(mean.shape)
    kurtosis = ratio_or(3, ((each - mean) ** 4).mean(axis=0), each.var(axis=0) ** 2)
    of_few = np.maximum(kurtosis - 3, 0) + 3 * (kurtosis - 1) / count
    return mean, covariance, (1 - share) ** 2 * spread + share**2 * of_few

"""The covariance of one instrument's observed null spectra, and how far they are from Gaussian."""

import numpy as np

from modemix.bandpowers.covariance.leftover import Leftover
from modemix.bandpowers.covariance.noise import Noise
from modemix.bandpowers.covariance.positive import outer, positive_part, root
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import shrunk_covariance
from modemix.bandpowers.layout import Layout
from modemix.spectra import MODE_PAIRS, Array, ratio_or

# What few modes add to the variance of a squared pull, times their number. It would be 12 if the
# errors were known, but they rise and fall with the null spectrum itself.
_OF_FEW_MODES = 2


def _with_noise(quadratic: Quadratic, noise: Noise, weights: Array, sky: Leftover | None) -> Array:
    """Of noise × noise and of noise × leftover: (pairs, 6 · bins, 6 · bins)."""
    shares, apart = noise.shares, ~np.eye(noise.splits, dtype=bool)
    layout, modes = Layout(len(shares) // 3), outer(noise.factor[0].T ** 0.25)
    own, mean = (
        np.einsum("fi,ij,fj->f", shares, one, shares) for one in (weights**2, apart / apart.sum())
    )
    power = quadratic.powers(noise.smoothed) * modes
    squared, left = power * outer((own / mean) ** 0.25), 0 * power
    if sky:
        # Each split's noise meets the leftover of all that it is crossed with.
        met = sky.power(weights * shares.mean(axis=0) @ weights).mean(axis=0)
        most = np.linalg.eigvalsh(weights @ weights)[-1] * shares.max() * (noise.splits - 1)
        ratio = np.clip(ratio_or(0, met, sky.in_differences.mean(axis=0)), 0, most)
        left = quadratic.powers(sky.scatter.noise) * modes * outer(np.sqrt(ratio.T))
    scale = np.sqrt(quadratic.cross_factors(layout)[:6].T)[..., None]
    found = np.empty((len(layout.pairs), 6, len(power), 6, len(power)))
    for whole, slots in zip(found, np.arange(layout.symmetric).reshape(-1, 6), strict=True):
        within = layout.gaussian(squared, squared, slots)
        factors = scale * root(within + 2 * layout.gaussian(positive_part(power), left, slots))
        whole[:] = np.tensordot(factors, factors, (2, 2)).transpose(1, 0, 3, 2)
        whole *= noise.correlation[:, None]
    return found.reshape(len(found), 6 * len(power), -1)


def null_moments(
    quadratic: Quadratic, noise: Noise, weights: Array, sky: Leftover | None
) -> tuple[Array, Array, Array]:
    """Of the cross-spectra between splits, summed with `weights` (splits, splits).

    Returns their mean (pairs, 6, bins), each pair's covariance, and their `NullTest.spread`.
    """
    covariance, layout = _with_noise(quadratic, noise, weights, sky), Layout(len(noise.shares) // 3)
    fields = np.array([[(3 * i + x, 3 * j + y) for x, y in MODE_PAIRS] for i, j in layout.pairs])
    spread = (_OF_FEW_MODES / noise.modes + 3 * noise.doubt)[fields].mean(axis=2)
    if not sky:
        return np.zeros(spread.shape), covariance, spread
    each = np.tensordot(sky.cross, weights, ((1, 2), (0, 1)))
    count, mean = len(each), each.mean(axis=0)
    of_sky = np.array([shrunk_covariance(one.reshape(count, -1)) for one in each.swapaxes(0, 1)])
    covariance += (1 + 1 / count) * of_sky
    share = ratio_or(0, *(np.einsum("pii->pi", one) for one in (of_sky, covariance)))
    share = share.reshape(mean.shape)
    kurtosis = ratio_or(3, ((each - mean) ** 4).mean(axis=0), each.var(axis=0) ** 2)
    of_few = np.maximum(kurtosis - 3, 0) + 3 * (kurtosis - 1) / count
    return mean, covariance, (1 - share) ** 2 * spread + share**2 * of_few

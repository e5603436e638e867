"""The noise of one instrument's split maps, measured from their differences with no model of it.

Two things set a bandpower's noise variance: the fields' power, and their number of modes.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modemix.bandpowers.covariance.differences import (
    Scatter,
    mean_of,
)
from modemix.bandpowers.covariance.leftover import Leftover, noise_beside
from modemix.bandpowers.covariance.noise_modes import BandModes
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import neighbourliness, pooled_among
from modemix.spectra import Array, ratio_or

_LEAST_EIGENVALUE = 0.05
# How far the logarithm of the noise may stray from a power law: smoothly in ℓ for all of T, E and
# B, and for each; and bin by bin. Its level and slope are free.
_SHARED, _OWN, _BY_BIN, _FREE = 0.7, 0.2, 0.05, 3


@dataclass(frozen=True)
class Noise:
    """The cross-spectrum of independent fields has their powers times a `factor` as variance."""

    splits: int
    simulations: int  #: how many sets of simulated splits it is from, in place of the data's
    power: Array  #: (ℓ, fields, fields): the pseudo-spectra of one split's noise
    error: Array  #: (fields, bins): the relative error of that power
    smoothed: Array  #: as `power`, with less chance in bins of few modes: for variances
    modes: Array  #: (fields, bins): its effective number of modes
    factor: Array  #: (2, fields, bins): for noise × noise, and for sky × noise
    at_edge: Array  #: (bins,): what multiplies the latter in B, for E that the mask leaks into it
    doubt: Array  #: (fields, bins): the variance of the logarithm of that of noise × noise
    correlation: Array  #: (bins, bins)
    shares: Array  #: (fields, splits): each split's noise power over their mean


def _smoothing(noise: Array, error: Array, centers: Array) -> tuple[Array, Array]:
    """What multiplies a band's `noise` (3, bins) to give the best one for a variance, and the
    variance of its logarithm. A bin of few modes leans on its neighbours."""
    along, near = np.log(centers) - np.log(centers).mean(), neighbourliness(centers)
    own = _FREE**2 * (1 + np.outer(along, along)) + _OWN**2 * near + _BY_BIN**2 * np.eye(len(near))
    prior = np.kron(np.eye(3), own) + np.kron(np.ones((3, 3)), _SHARED**2 * near)
    ratio = ratio_or(0, noise, np.median(noise, axis=1, keepdims=True))
    freedom = ratio_or(0, np.array(2), error**2)
    smooth, doubt = pooled_among(ratio, freedom, np.ones(ratio.shape), [prior])
    return ratio_or(1, smooth, ratio), doubt * (ratio > 0)


def _shares(each: Array, trust: Array) -> Array:
    """Where a field's own have little `trust` (fields, 1), it takes those of its band's others."""
    if (n := each.shape[1]) < 3:
        return np.ones(each.shape)
    # A split's difference from the mean holds (1 − 2/n) of its own noise, and 1/n of the mean's.
    level = ratio_or(0, each, each.mean(axis=1, keepdims=True)) * (1 - 1 / n)
    excess = (trust * ((level - 1 / n) / (1 - 2 / n) - 1)).reshape(-1, 3, n)
    others = excess.sum(axis=1) / np.maximum(trust.reshape(-1, 3, 1).sum(axis=1), 1)
    return np.maximum(1 + excess.reshape(-1, n) + (1 - trust) * others.repeat(3, axis=0), 0.01)


def measure_noise(
    quadratic: Quadratic,
    data: Scatter,
    simulations: Iterable[Scatter] = (),
    leftover: Leftover | None = None,
) -> Noise:
    """From the data's own splits less any `leftover`, or from `simulations` of their noise."""
    n, (sets, found) = data.each.shape[1], mean_of(simulations)
    found, leftover = found or data, None if found else leftover
    freedom = max(sets, 1) * max(n - 1, 1)
    power, each, trust, error = found.noise, found.each, np.ones((len(found.each), 1)), None
    if leftover:
        chance = 2 * quadratic.even[1] / quadratic.squared[1] / freedom
        power, error, trust = noise_beside(leftover, quadratic, found.noise, chance)
        each, trust = each - leftover.scatter.each, trust.min(axis=1, keepdims=True)
    noise, signal = map(quadratic.own_powers, (power, data.mean - data.noise / n))
    sky, each_band, alike = leftover.scatter if leftover else None, [], []
    for band, own in enumerate(np.arange(len(noise)).reshape(-1, 3)):
        modes, seen = (
            BandModes(quadratic, found, max(sets, 1), sky, band, noise[own]),
            np.maximum(signal[own], 0),
        )
        chance = 2 * modes.of_noise(noise[own], seen)[0] / quadratic.squared / freedom
        level, doubt = _smoothing(noise[own], np.sqrt(chance), quadratic.bins.centers)
        first, of_factor = modes.of_noise(level * noise[own], seen)
        second = modes.with_sky(level * noise[own], seen, first)
        each_band.append((level, first, second, of_factor + 4 * doubt))
        alike.append((modes.correlation, modes.at_edge))
    level, first, second, doubt = map(np.concatenate, zip(*each_band, strict=True))
    mean, at_edge = (np.mean(one, axis=0) for one in zip(*alike, strict=True))
    correlation = standardized(of_eigenvalues(lambda v: np.maximum(v, _LEAST_EIGENVALUE), mean))[1]
    count = np.tile(quadratic.squared, (len(each_band), 1)) / first
    return Noise(
        splits=n,
        simulations=sets,
        power=power,
        error=np.sqrt(2 / count / freedom) if error is None else error,
        smoothed=power * outer(np.sqrt(quadratic.by_multipole(level).T)),
        modes=count,
        factor=np.array([first, second]),
        at_edge=at_edge,
        doubt=doubt,
        correlation=correlation,
        shares=_shares(each, trust),
    )

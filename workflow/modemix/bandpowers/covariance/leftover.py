"""The sky that is left in the differences between splits, which filter it each in their own way.

Noiseless skies through the splits show how much to expect. It is taken off the null spectra and
off the noise. Where it swamps the noise, as it often does in T, one sky's chance excess would too.
The noise there follows that of the other bins and of polarization.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from modemix.bandpowers.correction import between_splits
from modemix.bandpowers.covariance.differences import Scatter, mean_of, scatter_of
from modemix.bandpowers.covariance.positive import outer
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import neighbourliness, shrunk_covariance
from modemix.bandpowers.layout import Layout
from modemix.spectra import Array, ratio_or

# So many skies are transformed together, and the first of them give the `scatter`.
_AT_A_TIME = 8
# How far the real sky's leftover may be from the fiducial's, in all bins alike.
_OF_THE_FIDUCIAL = 0.05
# White noise in T, E and B, and how far the logarithm of real noise may be from it: in its level,
# smoothly in ℓ, and bin by bin.
_WHITE = np.array([0.5, 1, 1])
_IN_ALL, _IN_T, _IN_ONE = (10, 1.5, 0.3), (1, 0.5, 0.1), (0.05, 0.1, 0.05)
_STEPS = 30


@dataclass(frozen=True)
class Leftover:
    """Of the bands of one instrument."""

    scatter: Scatter  #: the mean of a few skies', at the level of all
    cross: Array  #: see `between_splits`
    levels: Array  #: (skies, fields, bins): each sky's power in the differences, over their mean
    few: Sequence[Array]  #: each band's maps of those few skies

    @classmethod
    def of(cls, quadratic: Quadratic, maps: Sequence[Array]) -> Self:
        """From each band's maps, (splits, the mask's pixels, 3, skies)."""
        count = maps[0].shape[-1]
        runs = (slice(start, start + _AT_A_TIME) for start in range(0, count, _AT_A_TIME))
        found = (
            between_splits(quadratic.estimator, quadratic.bins, [own[..., some] for own in maps])
            for some in runs
        )
        cross, power = map(np.concatenate, zip(*found, strict=True))
        power = power[..., : quadratic.lmax + 1].reshape(count, 3 * len(maps), -1)
        power = np.abs(power @ quadratic.average.T)
        levels = ratio_or(1, power, power.mean(axis=0))
        each = (np.array([own[..., sky] for own in maps]) for sky in range(_AT_A_TIME))
        scatter = mean_of(scatter_of(quadratic, one) for one in each)[1]
        assert scatter
        # The chance excess of the few would pass for a lack of noise, in every set of data.
        level = ratio_or(1, np.ones(()), levels[:_AT_A_TIME].mean(axis=0))
        noise = scatter.noise * outer(np.sqrt(quadratic.by_multipole(level).T))
        few = [one[..., :_AT_A_TIME].copy() for one in maps]
        return cls(replace(scatter, noise=noise), cross, levels, few)

    def with_data(self, quadratic: Quadratic, maps: Sequence[Array], cross: Array) -> Array:
        """What a few skies' `cross` gains from products with some `maps`, whose own is `cross`."""
        both = [own[..., None] + skies for own, skies in zip(maps, self.few, strict=True)]
        found = between_splits(quadratic.estimator, quadratic.bins, both)[0]
        return found - cross - self.cross[: len(found)]

    def power(self, weights: Array) -> Array:
        """(skies, fields, bins): each field's cross-spectra of splits, summed with `weights`."""
        autos = Layout(len(self.scatter.each) // 3).autos
        found = np.tensordot(self.cross[:, :, :, autos, :3], weights, ((1, 2), (0, 1)))
        return found.reshape(len(found), -1, found.shape[-1])

    @property
    def in_differences(self) -> Array:
        """The `power` that passes for one split's noise."""
        n = self.cross.shape[1]
        return self.power((np.eye(n) - 1 / n) / (n - 1))


def _most_likely(measured: Array, covariance: Array, centers: Array) -> tuple[Array, Array]:
    """One band's noise (T | E | B, bins), and the error of its logarithm. It stays positive."""
    shapes = np.ones((len(centers),) * 2), neighbourliness(centers), np.eye(len(centers))
    kinds = (np.ones((3, 3)), _IN_ALL), (np.diag([1, 0, 0]), _IN_T), (np.eye(3), _IN_ONE)
    prior = sum(
        np.kron(kind, size**2 * shape)
        for kind, sizes in kinds
        for size, shape in zip(sizes, shapes, strict=True)
    )
    sigma = np.sqrt(np.diag(covariance))
    if not (known := sigma > 0).any():
        return np.zeros(measured.shape), np.zeros(measured.shape)
    prior, covariance = (np.asarray(one)[np.ix_(known, known)] for one in (prior, covariance))
    values, white = measured.ravel()[known], np.repeat(_WHITE, len(centers))[known]
    # The search starts low, since a chance excess of the leftover makes a second peak.
    start = white * ((np.maximum(values, 0) + sigma[known]) / white).min()
    power = start
    for _ in range(_STEPS):
        system = prior + covariance / np.outer(power, power)
        step = prior @ np.linalg.solve(system, np.log(power / start) + values / power - 1)
        power = power * np.exp(np.clip(step - np.log(power / start), -0.5, 0.5))
    found = np.zeros((2, measured.size))
    variance = np.diag(prior - prior @ np.linalg.solve(system, prior))
    found[:, known] = power, np.sqrt(np.maximum(variance, 0))
    return found[0].reshape(measured.shape), found[1].reshape(measured.shape)


def noise_beside(
    leftover: Leftover, quadratic: Quadratic, total: Array, chance: Array
) -> tuple[Array, Array, Array]:
    """The noise in the `total` power of one split's differences, (ℓ, fields, fields).

    `chance` (bins,) is the relative variance of white noise's power. Also returns, each as (fields,
    bins), the noise's relative error, and how far it was measured there and not inferred.
    """
    net, each = total - leftover.scatter.noise, leftover.levels
    measured, sky = (quadratic.own_powers(one) for one in (net, leftover.scatter.noise))
    scatter, noise = each * sky, np.maximum(measured, 0)
    likely, error, trust = np.zeros((3, *measured.shape))
    for own in np.arange(len(measured)).reshape(-1, 3):
        of_sky = (1 + 1 / len(each)) * shrunk_covariance(scatter[:, own].reshape(len(each), -1))
        of_sky += (
            _OF_THE_FIDUCIAL**2
            * np.kron(np.eye(3), np.ones((len(chance),) * 2))
            * np.outer(*[sky[own]] * 2)
        )
        of_sky += np.diag((2 * chance * noise[own] * sky[own]).ravel())
        of_noise = np.diag((chance * noise[own] ** 2).ravel())
        likely[own], error[own] = _most_likely(
            measured[own], of_sky + of_noise, quadratic.bins.centers
        )
        alone = chance * likely[own] ** 2
        trust[own] = ratio_or(1, alone, alone + np.diag(of_sky).reshape(3, -1))
    weight = quadratic.by_multipole(np.sqrt(trust)).T
    inferred = quadratic.by_multipole((1 - trust) * likely).T
    power = net * weight[:, :, None] * weight[:, None] + inferred[..., None] * np.eye(len(trust))
    return power, error, trust

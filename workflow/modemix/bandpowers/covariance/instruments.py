"""The noise of all the bands, from that of each instrument. Instruments share none."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from modemix.bandpowers.covariance.differences import Scatter, scatter_of
from modemix.bandpowers.covariance.leftover import Leftover
from modemix.bandpowers.covariance.noise import measure_noise
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.spectra import Array, ratio_or

_STEPS = 50


class Instruments:
    """Of one set of data. Pseudo-spectra are (ℓ, fields, fields), and are of the splits' mean.

    Parameters
    ----------
    groups
        The bands of each instrument.
    maps, simulations
        Each band's (splits, the mask's pixels, 3), of the data and of each simulation of noise.
    leftovers
        Of each instrument, where it is known.
    expected
        The pseudo-spectra of the fiducial.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        groups: Sequence[Sequence[int]],
        maps: Sequence[Array],
        simulations: Iterable[Sequence[Array]],
        leftovers: Sequence[Leftover | None],
        expected: Array,
    ) -> None:
        self._quadratic, self.groups, self.leftovers = quadratic, groups, leftovers
        self._fields = [np.add.outer(3 * np.array(bands), range(3)).ravel() for bands in groups]
        means = np.array([one.mean(axis=0, keepdims=True) for one in maps])
        own, simulated = self._scatters(maps), [self._scatters(one, means) for one in simulations]
        self.noises = [
            measure_noise(quadratic, data, (one[index] for one in simulated), leftover)
            for index, (data, leftover) in enumerate(zip(own, leftovers, strict=True))
        ]
        #: (fields,): how many splits each has.
        self.splits = self.by_field([np.full(len(one.error), one.splits) for one in self.noises])
        #: Whether each instrument's splits differ at all.
        self.differ = [bool(one.noise.any()) for one in own]
        each = zip(leftovers, own, strict=True)
        #: What is expected to be left of the sky in the splits' differences.
        self.left = self._of_mean([a.scatter.noise if a else 0 * b.noise for a, b in each])
        total = (own[0] if len(own) == 1 else scatter_of(quadratic, means)).mean
        if (self.splits == 1).any() and not simulated:
            self._find_noise_of_single_maps(total, expected + self.left + self.power)
        #: All that the cross-spectra between splits leave out of the mean maps' power.
        self.left_out = self._of_mean([one.noise for one in own])
        self.left_out += self.power * (self.splits == 1)
        #: The sky, as those cross-spectra show it.
        self.sky = total - self.left_out

    @property
    def power(self) -> Array:
        """The pseudo-spectra of the noise."""
        return self._of_mean([one.power for one in self.noises])

    @property
    def smoothed(self) -> Array:
        """See `Noise`."""
        return self._of_mean([one.smoothed for one in self.noises])

    def by_field(self, each: Sequence[Array]) -> Array:
        """(fields, ...), from those of each instrument."""
        return np.concatenate(each)[np.argsort(np.concatenate(self._fields))]

    def _of_mean(self, of_one_split: Sequence[Array]) -> Array:
        found = np.zeros((len(of_one_split[0]), len(self.splits), len(self.splits)))
        for own, block in zip(self._fields, of_one_split, strict=True):
            found[:, own[:, None], own] = block
        return found / self.splits

    def _scatters(self, maps: Sequence[Array], means: Array | None = None) -> list[Scatter]:
        def of(bands: Sequence[int]) -> Scatter:
            own = np.array([maps[band] for band in bands])
            return scatter_of(self._quadratic, own, None if means is None else means[bands])

        return [*map(of, self.groups)]

    def _find_noise_of_single_maps(self, total: Array, known: Array) -> None:
        """It is whatever is not `known` of the mean maps' `total` power.

        That is the likeliest power given all the bands, so the sky's own scatter largely cancels.
        """
        quadratic, modes = self._quadratic, np.arange(len(self.splits)) % 3
        unit = outer(ratio_or(0, np.ones(()), np.sqrt(quadratic.own_powers(total).T)))
        unit *= np.equal.outer(modes, modes)
        seen, known = (quadratic.powers(one) * unit for one in (total, known))
        known = of_eigenvalues(lambda values: np.maximum(values, 1e-9), known)
        share = np.tile((self.splits == 1) / 2, (len(seen), 1))
        for _ in range(_STEPS):
            inverse = np.linalg.inv(known + share[..., None] * np.eye(len(modes)))
            own = np.einsum("bff->bf", inverse)
            share *= np.maximum(np.einsum("bff->bf", inverse @ seen @ inverse) / own, 0.5)
        power = np.einsum("lff->lf", total) * quadratic.by_multipole(share.T).T
        error = (
            np.sqrt(2 * quadratic.even / quadratic.squared)[modes]
            * ratio_or(0, np.ones(()), share * own).T
        )
        for index, (one, fields) in enumerate(zip(self.noises, self._fields, strict=True)):
            if one.splits == 1:
                found = power[:, fields, None] * np.eye(3)
                self.noises[index] = replace(one, power=found, smoothed=found, error=error[fields])

"""From split maps to corrected bandpowers with their covariances, noise and null tests."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from modemix.bandpowers.correction import Correction
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.noise import measure_noise, scatter_of
from modemix.bandpowers.covariance.noise_covariance import NoiseCovariance
from modemix.bandpowers.covariance.positive import outer
from modemix.bandpowers.covariance.quadratic import Quadratic, reach_of
from modemix.bandpowers.covariance.sample_variance import TestSkies, by_rule, calibrated
from modemix.bandpowers.covariance.smoothing import fading
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import NullTest, coefficients, usual_groups
from modemix.bandpowers.result import Asymmetry, Bandpowers
from modemix.estimate.linear import Operator
from modemix.spectra import SPECTRA, Array
from modemix.transfer.solve import solved_columns

# A matrix has few deviations, so their correlations are faded out over this many bins.
_CORRELATED_BINS = 4
# Two bands can share their sky so closely that the variance of a difference falls below rounding.
# This share of each bandpower's variance is therefore added as its own.
_FLOOR = 1e-8


class Analysis:
    """All that does not depend on the data is done once, here.

    Parameters
    ----------
    kernel
        The mask's, from true spectra to pseudo-spectra.
    beams
        Each pair's b_ℓ², (pairs, 6, ℓ′).
    seed
        For the skies that give the sample variance.
    """

    def __init__(
        self,
        correction: Correction,
        kernel: Operator,
        beams: Array,
        tests: TestSkies | None = None,
        seed: int = 0,
    ) -> None:
        self.correction, estimator, bins = correction, correction.estimator, correction.bins
        layout = self._layout = Layout(len(correction.bands))
        lmax = reach_of(estimator, beams.shape[-1])
        quadratic = self._quadratic = Quadratic(estimator, bins, lmax)
        self._equivalent = EquivalentSky(
            layout, quadratic, kernel, correction.rows, beams, correction.sky
        )
        sample = by_rule(layout, bins.centers, self._equivalent, seed)
        if tests:
            sky = np.broadcast_to(tests.sky, correction.sky.shape)
            equivalent, expected = self._equivalent, sample
            if not np.array_equal(sky, correction.sky):
                equivalent = EquivalentSky(layout, quadratic, kernel, correction.rows, beams, sky)
                expected = by_rule(layout, bins.centers, equivalent, seed)
            sample = calibrated(layout, bins.centers, sample, equivalent, expected, tests)
        self._inverse = self._inverse_matrix()
        self._held = np.repeat(np.isin(SPECTRA, correction.spectra)[layout.spectrum], len(bins))
        #: The parts of the total covariance that are the same for all data, over slots and bins.
        self.sample_covariance = self._corrected(sample)
        self.matrix_covariance = self._corrected(self._matrix_covariance())

    def _inverse_matrix(self) -> Array:
        """J_bb′⁻¹ over slots and bins. An asymmetry takes the block of its own spectrum."""
        from scipy.linalg import block_diag

        layout, correction, size = self._layout, self.correction, 6 * len(self.correction.bins)
        unit = np.tile(np.eye(size).reshape(1, 6, -1, size), (len(layout.pairs), 1, 1, 1))
        blocks, matrices = (
            [*correction.unmixed(unit).reshape(-1, size, size)],
            [*correction.binned.values()],
        )
        for pair, s in zip(
            layout.pair[layout.sign < 0], layout.spectrum[layout.sign < 0], strict=True
        ):
            own = matrices[pair].values[s, :, s, solved_columns(matrices[pair])]
            blocks.append(np.linalg.pinv(own))
        return block_diag(*blocks)

    def _corrected(self, covariance: Array) -> Array:
        corrected = self._inverse @ covariance @ self._inverse.T
        return np.where(outer(self._held), (corrected + corrected.T) / 2, np.nan)

    def _matrix_covariance(self) -> Array:
        """That of the observed bandpowers that the matrices predict, within each spectrum."""
        layout, found, bins = self._layout, self.correction.deviations, len(self.correction.bins)
        deviations = np.zeros((len(found), len(layout) * bins))
        deviations[:, : layout.symmetric * bins] = found.reshape(
            len(found), layout.symmetric * bins
        )
        fade = fading(bins, _CORRELATED_BINS)
        return (
            deviations.T @ deviations * np.kron(layout.spectrum[:, None] == layout.spectrum, fade)
        )

    def _corrected_spectra(self, observed: Array) -> tuple[Array, Array]:
        """From bandpowers (slots, bins) to corrected spectra and asymmetries."""
        corrected = np.where(self._held, self._inverse @ observed.ravel(), np.nan)
        return self._layout.split(corrected.reshape(observed.shape))

    def _null(self, group: Sequence[int], cross: Array, noise: NoiseCovariance) -> NullTest:
        weights, count = coefficients(group, len(cross)), len(self._layout.pairs)
        observed = np.zeros((len(self._layout), cross.shape[-1]))
        observed[: 6 * count] = np.tensordot(weights, cross, 2).reshape(6 * count, -1)
        size = 6 * cross.shape[-1]
        whole = self._corrected(noise.of_null(weights))[: count * size, : count * size]
        own = np.einsum("pipj->pij", whole.reshape(count, size, count, size))
        return NullTest(tuple(group), self._corrected_spectra(observed)[0], own.copy())

    def __call__(
        self,
        maps: Array,
        simulations: Iterable[Array] = (),
        groups: Mapping[str, Sequence[int]] | None = None,
        cross: Array | None = None,
    ) -> Bandpowers:
        """For maps (bands, splits, the mask's pixels, 3) in μK.

        `simulations` are of their noise, each in the same shape. `groups` names the null tests.
        `cross` is the maps' `Correction.cross_spectra`, if those are known.
        """
        cross = self.correction.cross_spectra(maps) if cross is None else cross
        layout, quadratic, found = self._layout, self._quadratic, self.correction.of_spectra(cross)
        own, mean = scatter_of(quadratic, maps), maps.mean(axis=1, keepdims=True)
        simulated = (scatter_of(quadratic, one, mean) for one in simulations)
        noise = measure_noise(quadratic, own, simulated)
        model, size = NoiseCovariance(layout, quadratic, noise), found["cl"].size
        alone = self._corrected(model.of_mean(noise.sky))
        total = self._corrected(model.of_mean(self._equivalent.pseudo))
        total += self.sample_covariance + self.matrix_covariance
        total += _FLOOR * np.diag(np.diag(self.sample_covariance))
        groups = usual_groups(len(cross)) if groups is None else groups
        asymmetry = self._corrected_spectra(quadratic.bandpowers(layout, noise.sky))[1]
        power, of_data = (
            self._corrected_spectra(quadratic.bandpowers(layout, one / noise.splits))[0]
            for one in (noise.power, own.noise)
        )
        info: dict[str, Any] = {"splits": len(cross), "spectra": list(self.correction.spectra)}
        info["noise_simulations"] = noise.simulations
        if noise.simulations:
            ratio = (of_data[layout.autos, :3] / power[layout.autos, :3]).mean(axis=2)
            info["noise_over_simulated"] = np.nan_to_num(ratio, nan=1).tolist()
        return Bandpowers(
            **found,
            info=info,
            covariance=alone[:size, :size],
            total_covariance=total[:size, :size],
            noise=power,
            leaked=self._equivalent.leaked,
            fiducial=self.correction.sky,
            nulls={name: self._null(group, cross, model) for name, group in groups.items()}
            if own.noise.any()
            else {},
            asymmetry=Asymmetry(asymmetry, alone[size:], total[size:]) if layout.crossed else None,
        )

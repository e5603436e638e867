"""From split maps to corrected bandpowers with their covariances, noise and null tests."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modemix.bandpowers.correction import Correction
from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.noise import measure_noise, scatter_of
from modemix.bandpowers.covariance.noise_covariance import NoiseCovariance
from modemix.bandpowers.covariance.positive import outer
from modemix.bandpowers.covariance.quadratic import Quadratic, reach_of
from modemix.bandpowers.covariance.sample_variance import TestSkies, by_rule, calibrated
from modemix.bandpowers.covariance.smoothing import fading
from modemix.bandpowers.covariance.unmixing import Unmixing
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import NullTest, coefficients, usual_groups
from modemix.bandpowers.result import Bandpowers, covariance_fields
from modemix.estimate.linear import Operator
from modemix.spectra import Array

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
        scope = self._scope = Scope.of(layout, len(bins), lmax, correction.wanted)
        self._unmixing, self._wanted = (
            Unmixing(layout, correction),
            layout.slots_of(correction.wanted),
        )
        # Blocks of neighbours would lose the far correlations that the correction takes away. So
        # their skies are corrected first.
        early = None if scope.is_whole else self._unmixing
        fixed = by_rule(scope, bins.centers, self._equivalent, seed, unmixing=early)
        if tests:
            sky = np.broadcast_to(tests.sky, correction.sky.shape)
            equivalent, expected = self._equivalent, fixed
            if not np.array_equal(sky, correction.sky):
                equivalent = EquivalentSky(layout, quadratic, kernel, correction.rows, beams, sky)
                expected = by_rule(scope, bins.centers, equivalent, seed, unmixing=early)
            if early:
                tests = replace(tests, bandpowers=self._unmixed(tests.bandpowers))
            fixed = calibrated(layout, bins.centers, fixed, equivalent, expected, tests)
        fixed = fixed if early else self._unmixing.of_covariance(fixed)
        diagonal = np.einsum("bss->bs", fixed.values[:, 0])
        diagonal *= 1 + _FLOOR
        fixed += self._matrix_covariance()
        #: The part of the total covariance that is the same for all data.
        self._fixed = fixed

    def _unmixed(self, observed: Array) -> Array:
        """J_bb′⁻¹ on several sets of bandpowers, (n, pairs, 6, bins)."""
        return np.moveaxis(self.correction.unmixed(np.moveaxis(observed, 0, -1)), -1, 0)

    def _matrix_covariance(self) -> BinBlocks:
        """From that of the observed bandpowers that the matrices predict, within each spectrum."""
        layout, scope, found = self._layout, self._scope, self.correction.deviations
        found = found if scope.is_whole or not len(found) else self._unmixed(found)
        deviations = np.zeros((scope.bins, len(layout), len(found)))
        deviations[:, : layout.symmetric] = found.reshape(-1, layout.symmetric, scope.bins).T
        own = scope.joined(deviations[:, scope.slots], fading(scope.bins, _CORRELATED_BINS))
        own.values[:] *= scope.alike(layout.spectrum)
        return self._unmixing.of_covariance(own) if scope.is_whole else own

    def _corrected_spectra(self, observed: Array) -> tuple[Array, Array]:
        """From bandpowers (slots, bins) to corrected spectra and asymmetries."""
        corrected = np.full(observed.shape, np.nan)
        corrected[self._wanted] = self._unmixing(observed)[self._wanted]
        return self._layout.split(corrected)

    def _null(self, group: Sequence[int], cross: Array, noise: NoiseCovariance) -> NullTest:
        weights, count = coefficients(group, len(cross)), len(self._layout.pairs)
        observed = np.zeros((len(self._layout), cross.shape[-1]))
        observed[: 6 * count] = np.tensordot(weights, cross, 2).reshape(6 * count, -1)
        cl, inverse = self._corrected_spectra(observed)[0], self._unmixing.of_pairs
        own = inverse @ noise.of_null(weights) @ inverse.mT
        own = (own + own.mT) / 2
        own[:, ~outer(np.isfinite(cl[0]).ravel())] = np.nan
        return NullTest(tuple(group), cl, own)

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
        model = NoiseCovariance(self._scope, quadratic, noise)
        skies = noise.sky, self._equivalent.pseudo
        alone, total = (self._unmixing.of_covariance(model.of_mean(sky)) for sky in skies)
        total += self._fixed
        alone, total = (one.some(self._wanted).make_positive() for one in (alone, total))
        groups = usual_groups(len(cross)) if groups is None else groups
        asymmetry = self._corrected_spectra(quadratic.bandpowers(layout, noise.sky))[1]
        power, of_data = (
            self._corrected_spectra(quadratic.bandpowers(layout, one / noise.splits))[0]
            for one in (noise.power, own.noise)
        )
        info: dict[str, Any] = {"splits": len(cross), "spectra": list(self.correction.wanted)}
        info["noise_simulations"] = noise.simulations
        if noise.simulations:
            ratio = (of_data[layout.autos, :3] / power[layout.autos, :3]).mean(axis=2)
            info["noise_over_simulated"] = np.nan_to_num(ratio, nan=1).tolist()
        return Bandpowers(
            **found,
            info=info,
            **covariance_fields(layout, alone, total, asymmetry),
            noise=power,
            leaked=self._equivalent.leaked,
            fiducial=self.correction.sky,
            nulls={name: self._null(group, cross, model) for name, group in groups.items()}
            if own.noise.any()
            else {},
        )

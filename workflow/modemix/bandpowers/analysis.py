"""From split maps to corrected bandpowers with their covariances, noise and null tests."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from modemix.bandpowers.correction import Correction
from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.instruments import Instruments
from modemix.bandpowers.covariance.leftover import Leftover
from modemix.bandpowers.covariance.noise_covariance import NoiseCovariance
from modemix.bandpowers.covariance.null_covariance import null_moments
from modemix.bandpowers.covariance.positive import outer
from modemix.bandpowers.covariance.quadratic import Quadratic, reach_of
from modemix.bandpowers.covariance.sample_variance import TestSkies, by_rule, calibrated
from modemix.bandpowers.covariance.smoothing import fading
from modemix.bandpowers.covariance.unmixing import Unmixing
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import NullTest, coefficients, usual_groups
from modemix.bandpowers.result import Bandpowers, covariance_fields
from modemix.estimate.linear import Operator
from modemix.spectra import SPECTRA, Array
from modemix.transfer.columns.crossing import Crossing

# A matrix has few deviations, so their correlations are faded out over this many bins.
_CORRELATED_BINS = 4
# Two bands can share their sky so closely that the variance of a difference falls below rounding.
# This share of each bandpower's variance is therefore added as its own.
_FLOOR = 1e-8


def _padded(deviations: Array, count: int) -> Array:
    return np.pad(deviations, ((0, count - len(deviations)), (0, 0), (0, 0)))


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
        self._has_tests = bool(tests)

    def _unmixed(self, observed: Array) -> Array:
        """J_bb′⁻¹ on several sets of bandpowers, (n, pairs, 6, bins)."""
        return np.moveaxis(self.correction.unmixed(np.moveaxis(observed, 0, -1)), -1, 0)

    def _matrix_covariance(self) -> BinBlocks:
        """From that of the observed bandpowers that the matrices predict, within each spectrum."""
        layout, scope, found = self._layout, self._scope, self.correction.deviations
        each = [self.correction.asymmetric.get(pair) for pair in self.correction.orders]
        parts = [found.reshape(len(found), layout.symmetric, scope.bins)]
        parts += [one.deviations if one else np.zeros((0, 3, scope.bins)) for one in each]
        count = max(map(len, parts))
        deviations = np.vstack([np.moveaxis(_padded(one, count), 0, -1) for one in parts])
        if count and not scope.is_whole:
            deviations = self._unmixing(deviations)
        own = scope.joined(
            deviations[scope.slots].swapaxes(0, 1), fading(scope.bins, _CORRELATED_BINS)
        )
        own.values[:] *= scope.alike(layout.spectrum * layout.sign)
        return self._unmixing.of_covariance(own) if scope.is_whole else own

    def _as_spectra(self, pseudo: Array) -> Array:
        """From pseudo-spectra (ℓ, fields, fields) to corrected spectra (pairs, 6, bins)."""
        observed = self._quadratic.bandpowers(self._layout, pseudo)
        corrected = np.full(observed.shape, np.nan)
        corrected[self._wanted] = self._unmixing(observed)[self._wanted]
        return self._layout.split(corrected)[0]

    def leftover(self, maps: Sequence[Array]) -> Leftover:
        """From one instrument's maps of noiseless skies, each (splits, pixels, 3, skies)."""
        return Leftover.of(self._quadratic, maps)

    def _null(
        self,
        half: Sequence[int],
        observed: Array,
        pairs: Array,
        moments: tuple[Array, Array, Array],
    ) -> NullTest:
        """From the `observed` null spectra of some `pairs` of bands, and their `null_moments`."""
        (mean, own, spread), every = moments, self._unmixing.of_pairs
        found = np.full((3, len(every), *mean.shape[1:]), np.nan)
        covariance, inverse = np.full(every.shape, np.nan), every[pairs]
        for corrected, given in zip(found, (observed - mean, mean), strict=False):
            corrected[pairs] = (inverse @ given.reshape(len(pairs), -1, 1)).reshape(given.shape)
        found[2, pairs], own = spread, inverse @ own @ inverse.mT
        covariance[pairs], lacking = (own + own.mT) / 2, ~np.isin(SPECTRA, self.correction.wanted)
        found[:, :, lacking] = covariance[:, ~outer(~lacking.repeat(mean.shape[-1]))] = np.nan
        return NullTest(tuple(half), found[0], covariance, found[1], found[2])

    def _nulls(
        self,
        maps: Sequence[Array],
        cross: Array,
        instruments: Instruments,
        halves: Mapping[str, Sequence[int]] | None,
    ) -> dict[str, NullTest]:
        """Those of a second instrument have its first band in their names."""
        found, quadratic = dict[str, NullTest](), self._quadratic
        each = zip(instruments.groups, instruments.noises, instruments.leftovers, strict=True)
        for bands, noise, sky in compress(each, instruments.differ):
            n, pairs = noise.splits, self._layout.pairs_within(bands)
            tests = halves if halves is not None and n == len(cross) else usual_groups(n)
            suffix, own = (
                f" ({self.correction.bands[bands[0]]})" * bool(found),
                cross[:n, :n, pairs],
            )
            mixed = (
                sky.with_data(quadratic, [maps[b] for b in bands], own) if sky and tests else None
            )
            for name, half in tests.items():
                weights = coefficients(half, n)
                moments = null_moments(quadratic, noise, weights, sky, mixed)
                found[name + suffix] = self._null(
                    half, np.tensordot(weights, own, 2), pairs, moments
                )
        return found

    def _covariances(self, instruments: Instruments, slots: Array) -> list[BinBlocks]:
        """Of noise alone, and the total."""
        model = partial(
            NoiseCovariance, self._scope, self._quadratic, self._equivalent, instruments
        )
        power, left, splits = instruments.smoothed, instruments.left, instruments.splits
        # A split's noise meets the mean of all the others, with what is left over in that.
        alone = model(power).of_mean(instruments.sky + left * splits / np.maximum(splits - 1, 1))
        # The leftover adds to the variance as noise does, unless test skies have shown it.
        total = model(power + left * (not self._has_tests)).of_mean(self._equivalent.pseudo)
        alone, total = map(self._unmixing.of_covariance, (alone, total))
        total += self._fixed
        return [one.some(slots).make_positive() for one in (alone, total)]

    def _info(self, instruments: Instruments) -> dict[str, Any]:
        bands, counts = self.correction.bands, instruments.splits[::3].tolist()
        errors = instruments.by_field([one.error for one in instruments.noises]).round(4)
        info: dict[str, Any] = {
            "splits": max(counts),
            "splits_by_band": dict(zip(bands, counts, strict=True)),
            "single_maps": [*compress(bands, (count == 1 for count in counts))],
            "spectra": list(self.correction.wanted),
            "noise_simulations": instruments.noises[0].simulations,
            "noise_error": dict(
                zip(bands, errors.reshape(len(bands), 3, -1).tolist(), strict=True)
            ),
            "split_skies": max(len(one.cross) if one else 0 for one in instruments.leftovers),
        }
        if info["noise_simulations"]:
            both = instruments.left_out, instruments.power + instruments.left
            ratio = np.divide(*map(self._as_spectra, both))[self._layout.autos, :3].mean(axis=2)
            info["noise_over_simulated"] = np.nan_to_num(ratio, nan=1).tolist()
        return info

    def __call__(
        self,
        maps: Sequence[Array],
        simulations: Iterable[Sequence[Array]] = (),
        halves: Mapping[str, Sequence[int]] | None = None,
        cross: Array | None = None,
        crossing: Crossing | None = None,
        leftovers: Sequence[Leftover | None] = (),
    ) -> Bandpowers:
        """For each band's maps (splits, the mask's pixels, 3) in μK.

        `simulations` are of their noise, each in the same shape. `halves` names the null tests.
        `cross` is the maps' `Correction.cross_spectra`, if those are known. By default, bands with
        as many splits are of one instrument. `leftovers` are those of the `Crossing.groups`.
        """
        correction, layout, quadratic = self.correction, self._layout, self._quadratic
        cross = correction.cross_spectra(maps) if cross is None else cross
        crossing = crossing or Crossing([*map(len, maps)], [0] * len(maps))
        found, groups = correction.of_spectra(cross, crossing), crossing.groups
        leftovers = leftovers or [None] * len(groups)
        expected = self._equivalent.pseudo
        instruments = Instruments(quadratic, groups, maps, simulations, leftovers, expected)
        held = layout.slots_of(
            correction.wanted, np.flatnonzero(np.equal(crossing.counts, 1)).tolist()
        )
        alone, total = self._covariances(instruments, held)
        observed = layout.split(quadratic.bandpowers(layout, instruments.sky))[1]
        asymmetry = correction.asymmetries(observed, found["cl"] + found["offset"])
        return Bandpowers(
            **found,
            info=self._info(instruments),
            **covariance_fields(layout, alone, total, asymmetry, correction.order_windows),
            noise=self._as_spectra(instruments.power),
            leaked=self._equivalent.leaked,
            fiducial=correction.sky,
            nulls=self._nulls(maps, cross, instruments, halves),
        )

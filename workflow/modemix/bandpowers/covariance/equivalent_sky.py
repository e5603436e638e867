"""Isotropic Gaussian fields that have the re-observed sky's power, and their sample variance.

They pass through the real mask and estimator, so all that those do is exact: the E power that
leaks into B, and how far two bands with different beams see the same modes.
"""

import math

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.positive import outer, positive_part, root, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import fading, neighbourliness, pooled
from modemix.bandpowers.layout import Layout
from modemix.estimate.linear import Operator
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import complex_normal
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import LMIN, MIXED, MODE_PAIRS, Array, ratio_or

# Every two skies of a group give one sample. A covariance from so many samples for each bandpower
# has an inverse that is 2.5% too large.
_SAMPLES_EACH = 40
_LEAST_SKIES, _MOST_GROUPS = 256, 12
_GROUP_BYTES, _LARGEST_GROUP, _SMALLEST_GROUP = 2**28, 64, 24
# Where fewer fit a group, one band's skies stand for all: at least so many, and with so many bytes.
_FEWEST_FITTING, _FEWEST_SKIES, _ONE_BAND_BYTES = 4, 8, 2**30
# How far the logarithm of their variance may be from that of white fields, smoothly in ℓ.
_SMOOTH = 0.5
_ELLS_AT_A_TIME = 32
_ODD = (4, 5)
_MATCHING_ROUNDS = 3
# A bin's own response can be zero or negative where the lowest multipoles leak into it. All other
# power in that bin is divided by its match, and would then swamp the rest.
_LEAST_MATCH = 0.1


class EquivalentSky:
    """Fields that give, through the mask alone, the mean bandpowers that the matrices predict.

    Parameters
    ----------
    kernel
        The mask's, from true spectra to pseudo-spectra.
    rows
        Each pair's response to true spectra, (pairs, 6, bins, 6, ℓ′). Beyond the `beams`, that
        is to aliased power.
    beams
        Each pair's b_ℓ², (pairs, 6, ℓ′).
    sky
        Each pair's true C_ℓ, (pairs, 6, ℓ′).
    """

    def __init__(
        self,
        layout: Layout,
        quadratic: Quadratic,
        kernel: Operator,
        rows: Array,
        beams: Array,
        sky: Array,
    ) -> None:
        self._layout, self._quadratic, length = layout, quadratic, beams.shape[-1]
        aliased = np.einsum("psbtl,ptl->psb", rows[..., length:], sky[..., length:])
        rows, sky = rows[..., :length], sky[..., :length]
        self._kernel = Operator(
            {key: block[: quadratic.lmax + 1, :length] for key, block in kernel.blocks.items()}
        )
        masked = kernel.weighted(quadratic.weights, length)
        own_rows, own_masked = (np.einsum("...sbsl->...sbl", one) for one in (rows, masked))
        gain = self._gains(own_rows[layout.autos, :3], own_masked[:3], beams[layout.autos, :3])
        fields = layout.fields(sky) * outer(np.sqrt(gain).reshape(-1, length).T)
        #: (bands, 3, bins): the share of the power that the filters pass
        self.passed = ratio_or(
            1,
            np.einsum("sbl,isl->isb", own_masked[:3], gain),
            np.einsum("sbl,isl->isb", own_masked[:3], beams[layout.autos, :3]),
        )

        # Each bin's power is then matched. Where two bands have less in common than their own
        # powers imply, their filters differ.
        spectra = layout.split(layout.slots(fields))[0]
        match = ratio_or(1, _own_response(own_rows, sky), _own_response(own_masked, spectra))[:, :3]
        level = np.sqrt(np.maximum(match[layout.autos], _LEAST_MATCH))
        first, second = np.array(layout.pairs).T
        shared = np.clip(match / (level[first] * level[second]), 0, 1)
        spectra *= self._by_multipole(_six(np.sqrt(shared)), length)
        self._scale = _six(np.sqrt(level[first] * level[second]))

        # What the filters move into E and B from other spectra stands as power of their own.
        moved = np.einsum("psbtl,ptl->psb", rows, sky) - _own_response(own_rows, sky)
        by_mask = np.tensordot(spectra, masked, ((1, 2), (2, 3)))
        by_mask -= _own_response(own_masked, spectra)
        extra = (moved / self._scale - by_mask) / own_masked.sum(axis=2)
        extra = positive_part(layout.fields(extra * np.isin(range(6), (1, 2))[:, None]))
        self._fields = layout.fields(spectra) + self._by_multipole(extra.T, length).T
        filtered = layout.slots(self._fields)[2 : layout.symmetric : 6] - spectra[:, 2]
        if aliased.any():
            # So does what the pixels fold down. It rises steeply, so the mask's coupling counts.
            self._fields += self._as_fields(aliased / self._scale, masked)
        self._fields[:LMIN] = 0

        amplitude = self._by_multipole(level, quadratic.lmax + 1).reshape(3 * layout.bands, -1)
        pseudo = self._kernel.apply(layout.split(layout.slots(self._fields))[0])
        #: (ℓ, fields, fields): the mean pseudo-spectra of the re-observed sky
        self.pseudo = layout.fields(pseudo) * outer(amplitude.T)

        def in_b(power: Array) -> Array:
            return power @ self._kernel.blocks[2, 2].T @ quadratic.average.T

        leaked = pseudo[:, 2] @ quadratic.average.T - in_b(spectra[:, 2])
        #: (pairs, bins): the power that is in B but does not come from it, as true C_ℓ
        self.leaked = leaked / in_b(np.sqrt(gain[first, 2] * gain[second, 2]))
        #: (bins,): its share of all the power in B, and the share that is the filters' doing
        self.leaked_share, self.filtered_share = (
            np.clip(
                ratio_or(0, part[layout.autos], (leaked + in_b(spectra[:, 2]))[layout.autos]), 0, 1
            ).mean(axis=0)
            for part in (leaked, in_b(filtered * (np.arange(length) >= LMIN)))
        )

    def _as_fields(self, observed: Array, masked: Array) -> Array:
        """(ℓ′, fields, fields): smooth spectra with nearly the `observed` ones (pairs, 6, bins)."""
        length = masked.shape[-1]
        own = np.einsum("sbsl->sbl", masked)
        spectra = observed / own.sum(axis=2)
        for _ in range(_MATCHING_ROUNDS):
            found = np.tensordot(self._by_multipole(spectra, length), masked, ((1, 2), (2, 3)))
            spectra[:, :3] *= np.clip(ratio_or(1, observed, found), 0.5, 2)[:, :3]
        return self._by_multipole(positive_part(self._layout.fields(spectra)).T, length).T

    def _gains(self, rows: Array, masked: Array, beams: Array) -> Array:
        """(bands, 3, ℓ′): the multiple of the mask's column that is closest to each of J's."""
        edges, ell = self._quadratic.bins.edges, np.arange(rows.shape[-1])
        passed = ratio_or(
            1, ratio_or(1, (rows * masked).sum(axis=2), (masked**2).sum(axis=1)), beams
        )
        # Beyond the bins, bandpowers see too little of a column to tell.
        passed = passed[..., np.minimum(ell, edges[-1] - 1)]
        passed[..., : edges[0]] = np.minimum(passed[..., : edges[0]], passed[..., edges[0], None])
        return np.maximum(passed, 1e-6 * passed.max()) * beams

    def _by_multipole(self, values: Array, length: int) -> Array:
        """From (..., bins) to (..., ℓ), linearly between the bins' centres."""
        centers = self._quadratic.bins.centers
        return values @ [np.interp(range(length), centers, row) for row in np.eye(len(centers))]

    def covariance(self, scope: Scope, seed: int, skies: int | None = None) -> BinBlocks:
        """Of the observed bandpowers. A few `skies` serve for its diagonal."""
        layout, bins = self._layout, scope.bins
        fitting = _GROUP_BYTES // (12 * (self._quadratic.lmax + 1) ** 2 * layout.bands)
        if not scope.is_whole or fitting < _FEWEST_FITTING:
            return self._from_one_band(scope, seed, skies)
        size = skies or min(_LARGEST_GROUP, max(_SMALLEST_GROUP, fitting))
        is_odd = np.isin(layout.spectrum, _ODD)
        each, largest = math.comb(size, 2), (~is_odd).sum() * bins
        groups = math.ceil(
            max(_LEAST_SKIES / size, min(_SAMPLES_EACH * largest / each, _MOST_GROUPS))
        )
        groups, total = 1 if skies else groups, np.zeros((len(layout) * bins,) * 2)
        for group in range(groups):
            samples = self._samples(layout, self._maps(self._fields, [seed, 6, group], size))
            total += samples @ samples.T
        # Parity keeps EB and TB apart from the others. With too few samples, far bins are too.
        count = groups * each
        reach = max(1, count / (_SAMPLES_EACH / 4 * (~is_odd).sum()))
        fade = np.ones((bins, bins)) if reach >= bins else fading(bins, reach)
        total *= np.kron(scope.alike(is_odd), fade) / count
        return BinBlocks.from_dense(total, scope.slots).scale(
            self._scale[layout.pair, layout.spectrum]
        )

    def _from_one_band(self, scope: Scope, seed: int, skies: int | None) -> BinBlocks:
        """Where skies of all bands would be too many or too large: that of white Gaussian fields.

        Skies of one band, whose B is faintest beside its E, then set each spectrum's variance.
        """
        layout, quadratic, one = self._layout, self._quadratic, Layout(1)
        fields = range(3 * layout.bands)
        pseudo = np.einsum("bff->fb", quadratic.powers(self.pseudo)).reshape(layout.bands, 3, -1)
        band = int(np.argmin(ratio_or(1, pseudo[:, 2], pseudo[:, 1]).mean(axis=1)))
        white = [quadratic.white(x, *[quadratic.masks[min(x, 1)]] * 2).covariance for x in range(3)]
        correlation = np.mean([standardized(own)[1] for own in white], axis=0)
        modes = np.array([np.diag(white[field % 3]) for field in fields])
        power = quadratic.powers(self.pseudo) * outer(modes.T**0.25)

        own, each = slice(3 * band, 3 * band + 3), 12 * (quadratic.lmax + 1) ** 2
        size = int(np.clip(_GROUP_BYTES // each, _FEWEST_SKIES, skies or _LARGEST_GROUP))
        groups = 1 if skies else int(np.clip(_ONE_BAND_BYTES // (each * size), 1, 4))
        keys = ([seed, 6, group] for group in range(groups))
        drawn = (
            self._samples(one, self._maps(self._fields[:, own, own], key, size)) for key in keys
        )
        found = np.mean([np.square(samples).mean(axis=1) for samples in drawn], axis=0).reshape(
            6, -1
        )
        expected = np.einsum("bss->sb", one.gaussian(*[power[:, own, own]] * 2))
        found *= self._scale[layout.autos[band]] ** 2
        ratio = ratio_or(0, found, expected * quadratic.cross_factors(one))
        # The ratio is smooth in ℓ, but for the first bins, whose leaked power has few modes.
        centers, freedom = quadratic.bins.centers, np.array(groups * math.comb(size, 2))
        prior = _SMOOTH**2 * neighbourliness(centers) + np.diag((centers[0] / centers) ** 2)
        factors = np.array([pooled(row, freedom, prior) for row in ratio])

        def within(bins: slice) -> Array:
            return layout.gaussian(power[bins], power[bins], scope.slots)

        total = quadratic.joined(scope, within, correlation)
        total.values[:] *= scope.alike(np.isin(layout.spectrum, _ODD))
        return total.scale(np.sqrt(factors)[layout.spectrum])

    def _maps(self, fields: Array, key: list[int], size: int) -> Array:
        """(the mask's pixels, 3, bands · size), of `fields` (ℓ′, fields, fields)."""
        estimator, multipoles = self._quadratic.estimator, Multipoles(LMIN, len(fields))
        factor = root(fields).astype(np.float32)
        white = np.empty((len(multipoles.m), factor.shape[1], size), dtype=np.complex64)
        for field, index in np.ndindex(white.shape[1:]):
            white[:, field, index] = complex_normal(multipoles, [*key, field, index])
        ones, maps = np.ones((3, multipoles.high)), []
        for band in range(fields.shape[1] // 3):
            mixed = factor[multipoles.ell, 3 * band : 3 * band + 3] @ white.view(np.float32)
            alm = np.ascontiguousarray(mixed.view(np.complex64).swapaxes(0, 1))
            draws = Draws("sky", multipoles, range(size), ones, lambda alm=alm: alm)  # type: ignore[misc]
            skies = DrawnSkies(estimator.grid, [draws], MIXED, ones)
            maps.append(skies.render(estimator.pixels, slice(None)))
        return np.concatenate(maps, axis=2)

    def _samples(self, layout: Layout, maps: Array) -> Array:
        """(slots · bins, samples), with the covariance of one sky's bandpowers.

        For Gaussian fields that is twice the covariance of the cross-spectra of two skies.
        """
        weights, lmax = self._quadratic.weights, self._quadratic.lmax
        count, size, ell = maps.shape[2], maps.shape[2] // layout.bands, np.arange(lmax + 1)
        real = np.zeros((3, (lmax + 1) ** 2, count), dtype=np.float32)
        for m, alm in self._quadratic.estimator.harmonics(maps, lmax):
            norm = np.sqrt((2 if m else 1) / (2 * ell[m:, None] + 1), dtype=np.float32)
            real[:, ell[m:] ** 2 + 2 * m] = alm.real * norm
            if m:
                real[:, ell[m:] ** 2 + 2 * m - 1] = alm.imag * norm
        products = np.zeros((6, weights.shape[1], count * count))
        for start in range(0, lmax + 1, _ELLS_AT_A_TIME):
            some = ell[start : start + _ELLS_AT_A_TIME]
            parts = [real[:, one**2 : (one + 1) ** 2] for one in some]
            for s, (x, y) in enumerate(MODE_PAIRS):
                gram = np.array([(part[x].T @ part[y]).ravel() for part in parts])
                for output in np.flatnonzero(weights[:, :, s].any(axis=(1, 2))):
                    products[output] += weights[output, :, s][:, some].astype(np.float32) @ gram
        products = products.reshape(6, -1, layout.bands, size, layout.bands, size)
        one, two = np.triu_indices(size, 1)
        samples = []
        for pair, s, sign in zip(layout.pair, layout.spectrum, layout.sign, strict=True):
            i, j = layout.pairs[pair]
            cross = products[s, :, i, :, j] + sign * products[s, :, j, :, i].swapaxes(1, 2)
            samples.append((cross[:, one, two] + cross[:, two, one]) / np.sqrt(8))
        return np.concatenate(samples)


def _own_response(rows: Array, spectra: Array) -> Array:
    """Of each spectrum to itself: (pairs, 6, bins, ℓ) on (pairs, 6, ℓ)."""
    return (rows @ spectra[..., None])[..., 0]


def _six(amplitudes: Array) -> Array:
    """From (n, 3, bins) for T, E and B to their products (n, 6, bins)."""
    return np.stack([amplitudes[:, x] * amplitudes[:, y] for x, y in MODE_PAIRS], axis=1)

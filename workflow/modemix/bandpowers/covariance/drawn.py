"""The sample variance of an `EquivalentSky`, from Gaussian skies through the mask and estimator.

For a small covariance, skies of all bands give every block. For a large one they would be too
large, and give only the lowest bins, where spectra are steep and leakage is strong. The others are
those of white fields, with variances that the skies of one band set.
"""

import math
from collections.abc import Iterator

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.positive import outer, root, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import fading, neighbourliness, pooled
from modemix.bandpowers.covariance.unmixing import Unmixing
from modemix.bandpowers.layout import Layout
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import complex_normal
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import LMIN, MIXED, MODE_PAIRS, Array, ratio_or

# Every two skies of a group give one sample. A covariance from so many samples for each bandpower
# has an inverse that is 2.5% too large.
_SAMPLES_EACH = 40
_LEAST_SKIES, _MOST_GROUPS = 256, 12
_GROUP_BYTES, _LARGEST_GROUP, _SMALLEST_GROUP = 2**28, 64, 24
# Of a large covariance: the groups of all bands, and the most groups and fewest skies of one.
_LOW_GROUPS, _ONE_BAND_GROUPS, _FEWEST_SKIES = 8, 4, 8
# Skies that end early serve the bins that end so many bins and multipoles before.
_SPARE_BINS, _SPARE_MULTIPOLES = 2, 20
# How far the logarithm of a variance may be from that of white fields, smoothly in ℓ.
_SMOOTH = 0.5
_ELLS_AT_A_TIME = 32
_ODD = (4, 5)


def drawn_covariance(
    sky: EquivalentSky,
    scope: Scope,
    seed: int,
    skies: int | None = None,
    unmixing: Unmixing | None = None,
) -> BinBlocks:
    """Of the observed bandpowers, or of a large scope's corrected ones, given their `unmixing`.

    A few `skies` serve for its diagonal.
    """
    if scope.is_whole:
        return _whole(sky, scope, seed, skies)
    quadratic, bands = sky.quadratic, scope.layout.bands
    lmax = min(quadratic.lmax, low_reach(bands))
    below = int(np.searchsorted(quadratic.bins.edges[1:], lmax - _SPARE_MULTIPOLES))
    served = scope.bins if lmax == quadratic.lmax else max(0, below - _SPARE_BINS)
    total = scope.zeros() if served == scope.bins else _from_one_band(sky, scope, seed, skies)
    if unmixing and served < scope.bins:
        total = unmixing.of_covariance(total)
    total.values[:served], size = 0, skies or _SMALLEST_GROUP
    groups = 0 if not served else 1 if skies else _LOW_GROUPS
    for samples in _groups(sky, sky.fields[: lmax + 1], seed, groups, size):
        scaled = samples * sky.scale[scope.layout.pair, scope.layout.spectrum, :, None]
        own = (unmixing(scaled) if unmixing else scaled)[scope.slots].swapaxes(0, 1)
        own = np.ascontiguousarray(own) / (groups * own.shape[2]) ** 0.5
        for place in range(served):
            total.values[place, : scope.bins - place] += own[place] @ own[place : place + 2].mT
    # Parity keeps EB and TB apart from the others.
    total.values[:] *= scope.alike(np.isin(scope.layout.spectrum, _ODD))
    return total


def low_reach(bands: int) -> int:
    """Where the skies of all bands end, for a large covariance."""
    return int((_GROUP_BYTES / (12 * bands * _SMALLEST_GROUP)) ** 0.5)


def _whole(sky: EquivalentSky, scope: Scope, seed: int, skies: int | None) -> BinBlocks:
    layout, bins = scope.layout, scope.bins
    fitting = _GROUP_BYTES // (12 * (sky.quadratic.lmax + 1) ** 2 * layout.bands)
    size = skies or min(_LARGEST_GROUP, max(_SMALLEST_GROUP, fitting))
    is_odd = np.isin(layout.spectrum, _ODD)
    each, largest = math.comb(size, 2), (~is_odd).sum() * bins
    groups = math.ceil(max(_LEAST_SKIES / size, min(_SAMPLES_EACH * largest / each, _MOST_GROUPS)))
    groups, total = 1 if skies else groups, np.zeros((len(layout) * bins,) * 2)
    for samples in _groups(sky, sky.fields, seed, groups, size):
        flat = samples.reshape(len(total), each)
        total += flat @ flat.T
    # Parity keeps EB and TB apart from the others. With too few samples, far bins are too.
    count = groups * each
    reach = max(1, count / (_SAMPLES_EACH / 4 * (~is_odd).sum()))
    fade = np.ones((bins, bins)) if reach >= bins else fading(bins, reach)
    total *= np.kron(scope.alike(is_odd), fade) / count
    return BinBlocks.from_dense(total, scope.slots).scale(sky.scale[layout.pair, layout.spectrum])


def _from_one_band(sky: EquivalentSky, scope: Scope, seed: int, skies: int | None) -> BinBlocks:
    """That of white fields, scaled by skies of the band whose B is faintest beside its E."""
    layout, quadratic, one = scope.layout, sky.quadratic, Layout(1)
    white = [quadratic.white(x, *[quadratic.masks[min(x, 1)]] * 2).covariance for x in range(3)]
    modes = np.tile([np.diag(own) for own in white], (layout.bands, 1))
    power = quadratic.powers(sky.pseudo) * outer(modes.T**0.25)
    autos = np.einsum("bff->fb", power)
    band = int(np.argmin(ratio_or(1, autos[2::3], autos[1::3]).mean(axis=1)))

    own, fitting = slice(3 * band, 3 * band + 3), _GROUP_BYTES // (12 * (quadratic.lmax + 1) ** 2)
    size = int(np.clip(fitting, _FEWEST_SKIES, skies or _LARGEST_GROUP))
    groups = 1 if skies or fitting < _FEWEST_SKIES else _ONE_BAND_GROUPS
    drawn = _groups(sky, sky.fields[:, own, own], seed, groups, size)
    found = np.mean([np.square(samples).mean(axis=2) for samples in drawn], axis=0)
    expected = np.einsum("bss->sb", one.gaussian(*[power[:, own, own]] * 2))
    expected = expected * quadratic.cross_factors(one)
    ratio = ratio_or(0, found * sky.scale[layout.autos[band]] ** 2, expected)
    centers, freedom = quadratic.bins.centers, np.array(groups * math.comb(size, 2))
    prior = _SMOOTH**2 * neighbourliness(centers) + np.diag((centers[0] / centers) ** 4)
    factors = np.array([pooled(row, freedom, prior) for row in ratio])

    def within(bins: slice) -> Array:
        return layout.gaussian(power[bins], power[bins], scope.slots)

    correlation = np.mean([standardized(own)[1] for own in white], axis=0)
    return quadratic.joined(scope, within, correlation).scale(np.sqrt(factors)[layout.spectrum])


def _groups(sky: EquivalentSky, fields: Array, seed: int, count: int, size: int) -> Iterator[Array]:
    """The `_samples` of so many groups of skies of some `fields` (ℓ′, fields, fields)."""
    quadratic, is_cut = sky.quadratic, len(fields) < len(sky.fields)
    for group in range(count):
        lmax = len(fields) - 1 if is_cut else quadratic.lmax
        real = np.zeros((3, (lmax + 1) ** 2, fields.shape[1] // 3, size), dtype=np.float32)
        ell = np.arange(lmax + 1)
        for band, maps in enumerate(_maps(quadratic, fields, [seed, 6, group], size)):
            for m, alm in quadratic.estimator.harmonics(maps, lmax):
                norm = np.sqrt((2 if m else 1) / (2 * ell[m:, None] + 1), dtype=np.float32)
                real[:, ell[m:] ** 2 + 2 * m, band] = alm.real * norm
                if m:
                    real[:, ell[m:] ** 2 + 2 * m - 1, band] = alm.imag * norm
        yield _samples(real, quadratic.weights[..., : lmax + 1])


def _maps(quadratic: Quadratic, fields: Array, key: list[int], size: int) -> Iterator[Array]:
    """Each band's, (the mask's pixels, 3, size)."""
    estimator, multipoles = quadratic.estimator, Multipoles(LMIN, len(fields))
    factor, ones = root(fields).astype(np.float32), np.ones((3, len(fields)))
    white = np.empty((len(multipoles.m), factor.shape[1], size), dtype=np.complex64)
    for field, index in np.ndindex(white.shape[1:]):
        white[:, field, index] = complex_normal(multipoles, [*key, field, index])
    for band in range(0, fields.shape[1], 3):
        mixed = factor[multipoles.ell, band : band + 3] @ white.view(np.float32)
        alm = mixed.view(np.complex64).swapaxes(0, 1)
        draws = Draws("sky", multipoles, range(size), ones, lambda alm=alm: alm)  # type: ignore[misc]
        maps = DrawnSkies(estimator.grid, [draws], MIXED, ones).render(
            estimator.pixels, slice(None)
        )
        del mixed, alm, draws
        white = white if band + 3 < fields.shape[1] else white[:0].copy()
        yield maps


def _samples(real: Array, weights: Array) -> Array:
    """(slots, bins, samples), with the covariance of one sky's bandpowers.

    For Gaussian fields that is twice the covariance of the cross-spectra of two skies. `real` is
    their normalized pseudo-a_ℓm, (T | E | B, coefficients by ℓ, bands, skies).
    """
    (*_, bands, size), lmax = real.shape, weights.shape[-1] - 1
    layout, count, ell = Layout(bands), bands * size, np.arange(lmax + 1)
    real = real.reshape(3, -1, count)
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
    return np.array(samples)

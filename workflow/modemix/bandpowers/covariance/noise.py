"""The noise of split maps, measured from their differences with no model of it.

Two things set a bandpower's noise variance: the fields' power, and their effective number of
modes, which uneven depth, stripes and filters all lower. A cross-spectrum is a sum over m, and the
scatter of its terms between pairs of splits measures that number. Terms of nearby m are
correlated, and are taken together. What that leaves out is known in closed form for white noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from modemix.bandpowers.covariance.positive import of_eigenvalues, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import neighbourliness, pooled
from modemix.spectra import Array, ratio_or

# How far the logarithm of the number of modes may be from that of white noise: smoothly in ℓ, and
# alike for T, E and B, for E and B, or for one alone; and in the first bin by itself.
_ALL, _POLARIZED, _ONE, _FIRST_BIN = 0.3, 0.3, 0.1, 0.5
_LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True)
class Scatter:
    """What one set of splits shows, in pseudo-power. Fields are ordered as in `Layout`."""

    noise: Array  #: (ℓ, fields, fields), of one split
    mean: Array  #: (ℓ, fields, fields), of the splits' mean
    each: Array  #: (fields, splits): the power of each split's difference from the mean
    #: (2, fields, m, bins): each m's part in the variance of noise × noise and of sky × noise
    terms: Array
    #: (2, bands, T | P, pixels): the variance among the even splits, and among the odd ones
    depth: Array


@dataclass(frozen=True)
class Noise:
    """The cross-spectrum of independent fields has their powers times a `factor` as variance."""

    splits: int
    simulations: int  #: how many sets of simulated splits it is from, in place of the data's
    power: Array  #: (ℓ, fields, fields): the pseudo-spectra of one split's noise
    sky: Array  #: (ℓ, fields, fields): those of the sky, from cross-spectra between splits
    factor: Array  #: (2, fields, bins): for noise × noise, and for sky × noise
    correlation: Array  #: (bins, bins)
    shares: Array  #: (fields, splits): each split's noise power over their mean


def _between_splits(products: Array) -> Array:
    """An analysis of variance of Hermitian products (..., n, n), whose diagonal is not used.

    A product is a constant, plus a term for each of its two splits, plus one of its own. Returns
    (real | imaginary, 2, ...): the variance of the own terms, and that of the splits' terms as
    estimated, which holds `_own_share` of the first.
    """
    n = products.shape[-1]
    apart = ~np.eye(n, dtype=bool)
    real, imaginary = products.real * apart, products.imag * apart
    real = (real - real.sum(axis=(-1, -2), keepdims=True) / (n * (n - 1))) * apart
    even, odd = real.sum(axis=-1) / (n - 2), imaginary.sum(axis=-1) / n
    rest = (real - even[..., None] - even[..., None, :]) * apart
    rest_odd = imaginary - odd[..., None] + odd[..., None, :]
    return np.array(
        [
            [(own**2).sum(axis=(-1, -2)) / freedom, (rows**2).sum(axis=-1) / (n - 1)]
            for own, freedom, rows in (
                (rest, n * (n - 3), even),
                (rest_odd, (n - 1) * (n - 2), odd),
            )
        ]
    )


def _own_share(splits: int) -> float:
    return (1 / (splits - 2) + 1 / splits) / 2


def scatter_of(quadratic: Quadratic, maps: Array, mean: Array | None = None) -> Scatter:
    """Of maps (bands, splits, the mask's pixels, 3). A `mean` map takes the place of their own."""
    (bands, n, *_), lmax = maps.shape, quadratic.lmax
    own_mean = maps.mean(axis=1, keepdims=True, dtype=np.float64)
    differences = (maps - own_mean).astype(np.float32)
    both = np.concatenate([differences, own_mean if mean is None else mean], 1, dtype=np.float32)
    modes = 2 * np.arange(lmax + 1) + 1
    weights = (quadratic.weights[:3, :, :3] / modes).astype(np.float32)
    blocks = [(x, y) for x, y in np.ndindex(3, 3) if weights[x, :, y].any()]
    power = np.zeros((2, lmax + 1, 3 * bands, 3 * bands))
    each = np.zeros((lmax + 1, 3 * bands, n))
    terms = np.zeros((2, bands, 3, lmax + 1, len(quadratic.bins)))
    memory, recent, lowest = quadratic.memory, np.zeros(()), np.zeros(())
    stacked = both.reshape(-1, *both.shape[2:]).transpose(1, 2, 0)
    for m, found in quadratic.estimator.harmonics(stacked, lmax):
        count = 2 if m else 1
        alm = found.reshape(3, -1, bands, n + 1).transpose(2, 0, 1, 3)
        by_field = alm.reshape(3 * bands, -1, n + 1).swapaxes(0, 1).astype(np.complex128)
        for total, part in zip(power, (by_field[..., :n], by_field[..., n:]), strict=True):
            total[m:] += count * (part @ part.conj().swapaxes(1, 2)).real
        each[m:] += count * np.abs(by_field[..., :n]) ** 2
        sums = np.zeros((bands, 3, weights.shape[1], n, n + 1), dtype=np.complex128)
        for x, y in blocks:
            weighted = alm[:, y, None, :, :n].swapaxes(2, 3) * weights[x, :, y, None, m:]
            sums[:, x] += weighted @ alm[:, y, None].conj()
        with_mean = sums[..., n:]
        products = sums[..., :n] + with_mean + with_mean.conj().swapaxes(-1, -2)
        # Terms Δm apart are multiplied with the weight memory^Δm. Those of −m are the conjugates.
        recent = memory * recent + products * count / 2
        lowest = lowest + memory**m * products * count / 2
        terms[:, :, :, m] = 2 * _between_splits(recent).sum(axis=0)
    terms[:, :, :, :-1] *= 1 - memory**2
    terms[:, :, :, 0] += 2 * np.subtract(*_between_splits(lowest))
    power /= modes[:, None, None]
    depth = np.array([differences[:, side::2].var(axis=1) for side in (0, 1)])
    return Scatter(
        noise=power[0] / (n - 1),
        mean=power[1],
        each=np.tensordot(quadratic.average.sum(axis=0), each, 1),
        terms=terms.reshape(2, 3 * bands, *terms.shape[3:]),
        depth=np.stack([depth[..., 0], depth[..., 1] + depth[..., 2]], axis=2),
    )


def _prior(centers: Array) -> Array:
    """The covariance of the logarithms of one band's factors, (3 · bins, 3 · bins)."""
    polarized = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])
    smooth = _ALL**2 + _POLARIZED**2 * polarized + _ONE**2 * np.eye(3)
    first = np.diag((centers[0] / centers) ** 2) * _FIRST_BIN**2
    return np.kron(smooth, neighbourliness(centers)) + np.kron(
        0.4 + 0.5 * polarized + 0.1 * np.eye(3), first
    )


def _mean_of(several: Iterable[Scatter]) -> tuple[int, Scatter | None]:
    count, totals = 0, [0.0] * len(fields(Scatter))
    for one in several:
        count, totals = count + 1, [a + b for a, b in zip(totals, vars(one).values(), strict=True)]
    return count, Scatter(*(np.divide(total, count) for total in totals)) if count else None


def measure_noise(
    quadratic: Quadratic, data: Scatter, simulations: Iterable[Scatter] = ()
) -> Noise:
    """From the data's own splits, or from `simulations` of their noise if there are any."""
    (count, n), (sets, found) = data.each.shape, _mean_of(simulations)
    found = found or data
    sky = data.mean - data.noise / n
    noise, signal = (np.einsum("bff->fb", quadratic.powers(part)) for part in (found.noise, sky))
    powers = noise**2, noise * (signal + noise * _own_share(n))
    freedom = max(sets, 1) * np.array([n * (n - 3) / 2 + (n - 1) * (n - 2) / 2, 2 * (n - 1)])
    estimator = quadratic.estimator
    # White noise has the power of a pixel's variance times its area.
    squares = estimator.weights[:, estimator.pixels] ** 2
    squares = squares * estimator.grid.relative_areas(estimator.pixels)
    factor, correlations = np.zeros((2, count, len(quadratic.bins))), []
    for band in range(count // 3):
        own, depth = slice(3 * band, 3 * band + 3), found.depth[:, band] * squares
        patterns = [
            [quadratic.pattern(one) if one.any() else mask for one in depth[:, row]]
            for row, mask in enumerate(quadratic.masks)
        ]
        for term in range(2):
            white = []
            for mode, row in enumerate((0, 1, 1)):
                even, odd = patterns[row]
                two = (even, odd) if term == 0 else ((even + odd) / 2, quadratic.masks[row])
                white.append(quadratic.white(mode, *two))
            correlations += [standardized(one.covariance)[1] for one in white]
            expected = np.array([np.diag(one.covariance) for one in white])
            overlap = np.maximum([one.overlap for one in white], 1)
            terms = found.terms[term, own]
            orders = ratio_or(0, terms.sum(axis=1) ** 2, (terms**2).sum(axis=1))
            ratio = ratio_or(0, overlap * terms.sum(axis=1), powers[term][own] * expected)
            dof = freedom[term] * np.maximum(
                orders / (quadratic.linked * (1 + quadratic.memory / 4)), 1
            )
            factor[term, own] = expected * pooled(ratio, dof, _prior(quadratic.bins.centers))
    mean = np.mean(correlations, axis=0)
    correlation = standardized(of_eigenvalues(lambda v: np.maximum(v, _LEAST_EIGENVALUE), mean))[1]
    # A split's difference from the mean holds (1 − 2/n) of its own noise, and 1/n of the mean's.
    level = ratio_or(0, found.each, found.each.mean(axis=1, keepdims=True)) * (1 - 1 / n)
    shares = np.maximum((level - 1 / n) / (1 - 2 / n), 0.01)
    return Noise(n, sets, found.noise, sky, factor, correlation, shares)

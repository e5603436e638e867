"""The noise of one instrument's split maps, measured from their differences with no model of it.

Two things set a bandpower's noise variance: the fields' power, and their effective number of
modes, which uneven depth, stripes and filters all lower. What the differences leave out of that
number is known in closed form for white noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modemix.bandpowers.covariance.differences import (
    ENOUGH_SPLITS,
    Scatter,
    freedom_of_terms,
    mean_of,
    own_share,
)
from modemix.bandpowers.covariance.leftover import Leftover, noise_beside
from modemix.bandpowers.covariance.positive import of_eigenvalues, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import neighbourliness, pooled_at_any_width
from modemix.spectra import Array, ratio_or

# How far the logarithm of the number of modes may be from that of white noise: smoothly in ℓ, and
# alike for T, E and B, for E and B, or for one alone; and in the first bin by itself.
_ALL, _POLARIZED, _ONE, _FIRST_BIN = 0.3, 0.3, 0.1, 0.5
_LEAST_EIGENVALUE = 0.05


@dataclass(frozen=True)
class Noise:
    """The cross-spectrum of independent fields has their powers times a `factor` as variance."""

    splits: int
    simulations: int  #: how many sets of simulated splits it is from, in place of the data's
    power: Array  #: (ℓ, fields, fields): the pseudo-spectra of one split's noise
    error: Array  #: (fields, bins): the relative error of that power
    modes: Array  #: (fields, bins): its effective number of modes
    factor: Array  #: (2, fields, bins): for noise × noise, and for sky × noise
    doubt: Array  #: (fields, bins): the variance of the logarithm of the first
    correlation: Array  #: (bins, bins)
    shares: Array  #: (fields, splits): each split's noise power over their mean


def _prior(centers: Array) -> Array:
    """The covariance of the logarithms of one band's factors, (3 · bins, 3 · bins)."""
    polarized = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])
    smooth = _ALL**2 + _POLARIZED**2 * polarized + _ONE**2 * np.eye(3)
    first = np.diag((centers[0] / centers) ** 2) * _FIRST_BIN**2
    return np.kron(smooth, neighbourliness(centers)) + np.kron(
        0.4 + 0.5 * polarized + 0.1 * np.eye(3), first
    )


def _patterns(quadratic: Quadratic, depth: Array, is_noise: Array) -> list[list[Array]]:
    """For T and for P, the `pattern` of each of two measures of a band's `depth`.

    One that `is_noise` too little stands in for nothing: T then takes that of P, and P is even.
    """
    estimator = quadratic.estimator
    # White noise has the power of a pixel's variance times its area.
    squares = estimator.weights[:, estimator.pixels] ** 2
    squares = squares * estimator.grid.relative_areas(estimator.pixels)
    depth = depth[:, [0 if is_noise[0] else 1, 1]] * [[is_noise.any()], [is_noise[1]]] * squares
    return [
        [quadratic.pattern(one) if one.sum() > 0 else mask for one in depth[:, row]]
        for row, mask in enumerate(quadratic.masks)
    ]


def _ratio(
    quadratic: Quadratic, terms: Array, wanted: Array, known: Array, freedom: float
) -> tuple[Array, Array]:
    """Of a band's `terms` (3, m, bins), less a `known` part, to what white noise would give."""
    orders = ratio_or(0, terms.sum(axis=1) ** 2, (terms**2).sum(axis=1))
    orders = np.maximum(orders / (quadratic.linked * (1 + quadratic.memory / 4)), 1)
    ratio, share = (ratio_or(0, one, wanted + known) for one in (terms.sum(axis=1), wanted))
    return pooled_at_any_width(ratio, freedom * orders, _prior(quadratic.bins.centers), share)


def _factors(
    quadratic: Quadratic,
    found: Scatter,
    sets: int,
    noise: Array,
    signal: Array,
    sky: Scatter | None,
) -> tuple[Array, Array, Array]:
    """Each `Noise.factor`, the `doubt` and the `correlation`. `sky` is the leftover in `found`."""
    n, left = found.each.shape[1], quadratic.own_powers(sky.noise) if sky else 0 * noise
    powers = np.array([noise * (noise + 2 * left), noise * np.maximum(signal, 0)])
    depths, known = (found.depth - sky.depth, sky.terms.sum(axis=2)) if sky else (found.depth, 0)
    known, freedom = np.broadcast_to(known, powers.shape), sets * freedom_of_terms(n)
    factor, doubt, correlations = np.zeros(powers.shape), np.zeros(noise.shape), []
    for band, own in enumerate(np.arange(len(noise)).reshape(-1, 3)):
        in_t_and_p = (np.add.reduceat(one[own].sum(axis=1), [0, 1]) for one in (noise, left))
        patterns = _patterns(quadratic, depths[:, band], np.greater_equal(*in_t_and_p))
        rows = [(mode, *patterns[row], quadratic.masks[row]) for mode, row in enumerate((0, 1, 1))]
        white = (
            [quadratic.white(mode, even, odd) for mode, even, odd, _ in rows],
            [quadratic.white(mode, (even + odd) / 2, mask) for mode, even, odd, mask in rows],
        )
        correlations += [standardized(one.covariance)[1] for term in white for one in term]
        expected = np.array([[np.diag(one.covariance) for one in term] for term in white])
        overlap = np.maximum([[one.overlap for one in term] for term in white], 1)
        (alone, with_sky), terms = powers[:, own] * expected / overlap, found.terms[:, own]
        counted: tuple[Array, ...] = terms[0], alone, known[0, own]
        if n < ENOUGH_SPLITS:
            # T has no such product of noise alone. Its second terms hold a share of one.
            e_by_b, (e, b), (e_left, b_left) = (
                quadratic.white(4, *patterns[1]),
                noise[own[1:]],
                left[own[1:]],
            )
            power = (e * b + e * b_left + b * e_left) * np.diag(e_by_b.covariance)
            power /= np.maximum(e_by_b.overlap, 1)
            of_t = terms[1, 0], alone[0] / n, with_sky[0] + known[1, own[0]]
            of_p = terms[0, 1], power, known[0, own[1]]
            counted = tuple(np.array([t, p, p]) for t, p in zip(of_t, of_p, strict=True))
        first, doubt[own] = _ratio(quadratic, counted[0], counted[1], counted[2], freedom[0])
        others = first * alone * own_share(n) + known[1, own]
        second = _ratio(quadratic, terms[1], with_sky, others, freedom[1])[0]
        factor[:, own] = expected * [first, second]
    mean = of_eigenvalues(lambda v: np.maximum(v, _LEAST_EIGENVALUE), np.mean(correlations, axis=0))
    return factor, doubt, standardized(mean)[1]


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
    sky = leftover.scatter if leftover else None
    factor, doubt, correlation = _factors(quadratic, found, max(sets, 1), noise, signal, sky)
    modes = np.tile(quadratic.squared, (len(noise) // 3, 1)) / factor[0]
    error = np.sqrt(2 / modes / freedom) if error is None else error
    return Noise(n, sets, power, error, modes, factor, doubt, correlation, _shares(each, trust))

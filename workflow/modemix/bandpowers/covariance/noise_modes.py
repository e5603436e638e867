"""One band's effective number of modes of noise, which uneven depth, stripes and filters all lower.

It is known in closed form for white noise of any depth. The `Scatter.terms` measure the rest.
"""

import numpy as np

from modemix.bandpowers.covariance.differences import (
    ENOUGH_SPLITS,
    Scatter,
    freedom_of_terms,
    own_share,
)
from modemix.bandpowers.covariance.positive import standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.smoothing import neighbourliness, pooled_among
from modemix.spectra import Array, ratio_or

# How far the logarithm of the number of modes may be from that of white noise: smoothly in ℓ, and
# alike for T, E and B, for E and B, or for one alone; and in the first bin by itself.
_ALL, _POLARIZED, _ONE, _FIRST_BIN = 0.3, 0.3, 0.1, 0.5
# White noise keeps to this share of those. Stripes add a level, and a slope against ln ℓ.
_NEARLY_WHITE, _STRIPED, _SLOPE, _AVOIDED = 0.3, 1.5, 0.7, 0.7
# The terms of a few orders are more alike than white noise's, and show so much too little variance.
_CROWDED = 0.2


def _priors(centers: Array, *, with_sky: bool) -> list[Array]:
    """Of the logarithms of a band's factors, (3 · bins, 3 · bins): white, filtered or striped."""
    polarized = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])
    smooth = _ALL**2 + _POLARIZED**2 * polarized + _ONE**2 * np.eye(3)
    first = np.diag((centers[0] / centers) ** 2) * _FIRST_BIN**2
    filtered = np.kron(smooth, neighbourliness(centers))
    filtered += np.kron(0.4 + 0.5 * polarized + 0.1 * np.eye(3), first)
    # Stripes have a fixed number of orders m, of the 2ℓ + 1 in white noise.
    along = np.log(centers) - np.log(centers).mean()
    striped = np.kron(0.9 + 0.1 * polarized, _STRIPED**2 + _SLOPE**2 * np.outer(along, along))
    if with_sky:
        # The sky has all orders, but a filter may have taken those of the stripes from it.
        striped = np.full(striped.shape, _AVOIDED**2)
    return [_NEARLY_WHITE**2 * filtered, filtered, _NEARLY_WHITE**2 * filtered + striped]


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
    quadratic: Quadratic, terms: Array, wanted: Array, known: Array, freedom: float, with_sky: bool
) -> tuple[Array, Array]:
    """Of a band's `terms` (3, m, bins), less a `known` part, to what white noise would give."""
    if not terms.any():
        return np.ones(wanted.shape), np.zeros(wanted.shape)
    crowding = ratio_or(0, (terms**2).sum(axis=1), terms.sum(axis=1) ** 2)
    # A bin's own would give most weight to those where the stripes happen to be weak.
    near = neighbourliness(centers := quadratic.bins.centers)
    orders = ratio_or(0, (crowding > 0).sum(axis=0) @ near, (crowding * centers).sum(axis=0) @ near)
    orders = np.maximum(centers * orders / (quadratic.linked * (1 + quadratic.memory / 4)), 1)
    ratio, share = (ratio_or(0, one, wanted + known) for one in (terms.sum(axis=1), wanted))
    # The lowest orders have no imaginary parts.
    return pooled_among(ratio, freedom * (orders - 0.5), share, _priors(centers, with_sky=with_sky))


class BandModes:
    """Of one `band` in what was `found` in so many `sets` of splits. `sky` is the leftover in that.

    `noise` is a first measure of its power. All powers are (T | E | B, bins), of one split.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        found: Scatter,
        sets: int,
        sky: Scatter | None,
        band: int,
        noise: Array,
    ) -> None:
        self._quadratic, own, self._splits = (
            quadratic,
            slice(3 * band, 3 * band + 3),
            found.each.shape[1],
        )
        self._terms, self._freedom = found.terms[:, own], sets * freedom_of_terms(self._splits)
        self._left, self._known, depth = (
            0 * noise,
            np.zeros((3, *noise.shape)),
            found.depth[:, band],
        )
        if sky:
            self._left, self._known = (
                quadratic.own_powers(sky.noise)[own],
                sky.terms[:, own].sum(axis=2),
            )
            depth = depth - sky.depth[:, band]
        in_t_and_p = (np.add.reduceat(one.sum(axis=1), [0, 1]) for one in (noise, self._left))
        patterns = _patterns(quadratic, depth, np.greater_equal(*in_t_and_p))
        rows, masks = [*enumerate((0, 1, 1))], quadratic.masks
        white = [quadratic.white(mode, *patterns[row]) for mode, row in rows]
        white += [
            quadratic.white(mode, np.mean(patterns[row], 0), masks[row]) for mode, row in rows
        ]
        #: (bins, bins), between the bandpowers of white noise
        self.correlation = np.mean([standardized(one.covariance)[1] for one in white], axis=0)
        white += [quadratic.white(4, *patterns[1])]
        white += [quadratic.white(5, masks[0], np.mean(patterns[1], 0))]
        #: For noise × noise and sky × noise in T, E and B, and for E × B and T × B: the variance
        #: for white noise of unit power, and its part that the terms would show.
        self._white = np.array([np.diag(one.covariance) for one in white])
        self._shown = self._white / np.maximum([one.overlap for one in white], 1)
        at_edge = quadratic.white(2, np.mean(patterns[1], 0), quadratic.edge).covariance
        # Without T, the terms are those of B's own sky, and show this already.
        is_shown = self._terms[1].any() and not self._terms[2].any()
        #: (bins,): see `Noise`
        self.at_edge = np.where(is_shown, 1, np.diag(at_edge) / self._white[5])

    def of_noise(self, noise: Array, signal: Array) -> tuple[Array, Array]:
        """The `Noise.factor` of noise × noise, and the variance of its logarithm."""
        terms, known, left, n = self._terms, self._known, self._left, self._splits
        alone = noise * (noise + 2 * left) * self._shown[:3]
        counted: tuple[Array, ...] = terms[0], alone, known[0]
        if n < ENOUGH_SPLITS:
            # T has no product of noise alone. Its second terms hold a share of one.
            of_t = terms[1, 0], alone[0] / n, noise[0] * signal[0] * self._shown[3] + known[1, 0]
            power = (noise[1] + left[1]) * (noise[2] + left[2]) - left[1] * left[2]
            of_p = terms[0, 1], power * self._shown[6], known[0, 1]
            counted = tuple(np.array([t, p, p]) for t, p in zip(of_t, of_p, strict=True))
        found, wanted, others = counted
        ratio, doubt = _ratio(
            self._quadratic, found, wanted, others, self._freedom[0], with_sky=False
        )
        ratio *= 1 + _CROWDED * np.maximum(1 - 1 / ratio, 0) ** 2
        return ratio * self._white[:3], doubt

    def with_sky(self, noise: Array, signal: Array, first: Array) -> Array:
        """That of sky × noise, given the `first`."""
        alone = noise * (noise + 2 * self._left) * first * self._shown[:3] / self._white[:3]
        others, wanted = (
            alone * own_share(self._splits) + self._known[1],
            noise * signal * self._shown[3:6],
        )
        terms = self._terms[1].copy()
        if self._terms[2].any():
            # B's own sky is too faint to show it, and T's is not.
            mean = signal[0] + (noise[0] + self._left[0]) / self._splits
            terms[2], others[2] = self._terms[2, 2], self._known[2, 2]
            wanted[2] = mean * noise[2] * self._shown[7]
        ratio = _ratio(self._quadratic, terms, wanted, others, self._freedom[1], with_sky=True)[0]
        return ratio * self._white[3:6]

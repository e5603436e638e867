"""What the differences between an instrument's splits show: their power, and its modes.

A cross-spectrum is a sum over m, and the scatter of its terms between pairs of splits measures its
effective number of modes. Terms of nearby m are correlated, and are taken together.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.spectra import Array

#: With fewer splits, the real parts of their products have no scatter to show.
ENOUGH_SPLITS = 4


@dataclass(frozen=True)
class Scatter:
    """What one set of splits shows, in pseudo-power. Fields are ordered as in `Layout`."""

    noise: Array  #: (ℓ, fields, fields), of one split
    mean: Array  #: (ℓ, fields, fields), of the splits' mean
    each: Array  #: (fields, splits): the power of each split's difference from the mean
    #: (3, fields, m, bins): each m's part in the variance of noise × noise, of sky × noise, and for
    #: B alone, of its noise × the mean's T. With too few splits, E and B both have that of E × B of
    #: each split's difference as their first.
    terms: Array
    #: (2, bands, T | P, pixels): see `_depths`
    depth: Array


def _between_splits(products: Array) -> Array:
    """An analysis of variance of Hermitian products (..., n, n), whose diagonal is not used.

    A product is a constant, plus a term for each of its two splits, plus one of its own. Returns
    (real | imaginary, 2, ...): the variance of the own terms, and that of the splits' terms as
    estimated, which holds `own_share` of the first.
    """
    n = products.shape[-1]
    apart = ~np.eye(n, dtype=bool)
    real, imaginary = products.real * apart, products.imag * apart

    def variances(own: Array, freedom: int, rows: Array) -> list[Array]:
        return [(own**2).sum(axis=(-1, -2)) / max(freedom, 1), (rows**2).sum(axis=-1) / (n - 1)]

    odd = imaginary.sum(axis=-1) / n
    of_odd = variances(imaginary - odd[..., None] + odd[..., None, :], (n - 1) * (n - 2), odd)
    if n < ENOUGH_SPLITS:
        return np.array([of_odd, of_odd])
    real = (real - real.sum(axis=(-1, -2), keepdims=True) / (n * (n - 1))) * apart
    even = real.sum(axis=-1) / (n - 2)
    rest = (real - even[..., None] - even[..., None, :]) * apart
    found = np.array([variances(rest, n * (n - 3), even), of_odd])
    # Stripes have most of it in the real parts, whose rows hold a larger share.
    found[0, 1] += (own_share(n) - 1 / (n - 2)) * found[0, 0]
    found[1, 1] += (own_share(n) - 1 / n) * found[1, 0]
    return found


def own_share(splits: int) -> float:
    return 1 / splits if splits < ENOUGH_SPLITS else (1 / (splits - 2) + 1 / splits) / 2


def freedom_of_terms(n: int) -> Array:
    """In each m of so many splits: for noise × noise, and for sky × noise."""
    if n < ENOUGH_SPLITS:
        return np.array([(n - 1) / 2, n - 1])
    return np.array([n * (n - 3) / 2 + (n - 1) * (n - 2) / 2, 2 * (n - 1)])


def _depths(differences: Array) -> Array:
    """Two independent measures of each pixel's variance: of half the splits, or of Q and of U."""
    if differences.shape[1] < ENOUGH_SPLITS:
        each = np.square(differences[..., 1:]).mean(axis=1).transpose(2, 0, 1)
        return np.stack([each, each], axis=2)
    depth = np.array([differences[:, side::2].var(axis=1) for side in (0, 1)])
    return np.stack([depth[..., 0], depth[..., 1] + depth[..., 2]], axis=2)


def scatter_of(quadratic: Quadratic, maps: Array, mean: Array | None = None) -> Scatter:
    """Of maps (bands, splits, the mask's pixels, 3). A `mean` map takes the place of their own.

    A single map differs from nothing, unless it is noise beside such a `mean`.
    """
    (bands, n, *_), lmax = maps.shape, quadratic.lmax
    own_mean = maps.mean(axis=1, keepdims=True, dtype=np.float64)
    differences = (maps if n == 1 and mean is not None else maps - own_mean).astype(np.float32)
    both = np.concatenate([differences, own_mean if mean is None else mean], 1, dtype=np.float32)
    modes = 2 * np.arange(lmax + 1) + 1
    weights = (quadratic.weights[:3, :, :3] / modes).astype(np.float32)
    blocks = [(x, y) for x, y in np.ndindex(3, 3) if weights[x, :, y].any()]
    power = np.zeros((2, lmax + 1, 3 * bands, 3 * bands))
    each = np.zeros((lmax + 1, 3 * bands, n))
    terms = np.zeros((3, bands, 3, lmax + 1, len(quadratic.bins)))
    memory, recent, lowest = quadratic.memory, np.zeros(()), np.zeros(())
    of_b, crossed = quadratic.weights[[4, 5], :, [4, 5]] / modes, np.zeros(())
    stacked = both.reshape(-1, *both.shape[2:]).transpose(1, 2, 0)
    for m, found in quadratic.estimator.harmonics(stacked, lmax):
        count = 2 if m else 1
        alm = found.reshape(3, -1, bands, n + 1).transpose(2, 0, 1, 3)
        by_field = alm.reshape(3 * bands, -1, n + 1).swapaxes(0, 1).astype(np.complex128)
        for total, part in zip(power, (by_field[..., :n], by_field[..., n:]), strict=True):
            total[m:] += count * (part @ part.conj().swapaxes(1, 2)).real
        each[m:] += count * np.abs(by_field[..., :n]) ** 2
        if n == 1:
            continue
        sums = np.zeros((bands, 3, weights.shape[1], n, n + 1), dtype=np.complex128)
        for x, y in blocks:
            weighted = alm[:, y, None, :, :n].swapaxes(2, 3) * weights[x, :, y, None, m:]
            sums[:, x] += weighted @ alm[:, y, None].conj()
        with_mean = sums[..., n:]
        products = sums[..., :n] + with_mean + with_mean.conj().swapaxes(-1, -2)
        # Terms Δm apart are multiplied with the weight memory^Δm. Those of −m are the conjugates.
        recent = memory * recent + products * count / 2
        lowest = lowest + memory**m * products * count / 2
        terms[:2, :, :, m] = 2 * _between_splits(recent).sum(axis=0)
        with_b = (
            np.stack([alm[:, 1, :, :n], alm[:, 0, :, n:].repeat(n, 2)]) * alm[:, 2, :, :n].conj()
        ).real
        crossed = memory * crossed + count * (of_b[:, None, :, m:] @ with_b)
        e_by_b, t_by_b = (crossed**2).sum(axis=3) / (n - 1)
        terms[2, :, 2, m] = t_by_b
        if n < ENOUGH_SPLITS:
            terms[0, :, 1:, m] = e_by_b[:, None] * n / (n - 1)
    terms[:, :, :, :-1] *= 1 - memory**2
    if n >= ENOUGH_SPLITS:
        terms[:2, :, :, 0] += 2 * np.subtract(*_between_splits(lowest))
    else:
        # The lowest m have no imaginary parts.
        terms[1] /= np.maximum(1 - quadratic.linked / (2 * quadratic.bins.centers + 1), 0.5)
    power /= modes[:, None, None]
    return Scatter(
        noise=power[0] / max(n - 1, 1),
        mean=power[1],
        each=np.tensordot(quadratic.average.sum(axis=0), each, 1),
        terms=terms.reshape(3, 3 * bands, *terms.shape[3:]),
        depth=_depths(differences),
    )


def mean_of(several: Iterable[Scatter]) -> tuple[int, Scatter | None]:
    count, totals = 0, [0.0] * len(fields(Scatter))
    for one in several:
        count, totals = count + 1, [a + b for a, b in zip(totals, vars(one).values(), strict=True)]
    return count, Scatter(*(np.divide(total, count) for total in totals)) if count else None

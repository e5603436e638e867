"""Bandpowers as quadratic forms in pseudo-a_ℓm, and their variance for white fields."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.positive import root
from modemix.bandpowers.layout import Layout
from modemix.bins import Bins
from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.maps import quadrature
from modemix.estimate.mask import gauss_nodes
from modemix.sky.multipoles import Multipoles
from modemix.sky.single import synthesize
from modemix.sky.wigner import wigner_d
from modemix.spectra import MODE_PAIRS, Array

# The mask spreads the last input over about so many more multipoles.
_SPREAD = 20


def reach_of(estimator: MaskedEstimator, inputs: int) -> int:
    """The highest multipole to which so many inputs, from ℓ = 0, give any variance."""
    return min(estimator.lmax, inputs - 1 + _SPREAD)


@dataclass(frozen=True)
class WhiteVariance:
    """Of the cross-spectrum of two independent fields, each of unit pseudo-power."""

    covariance: Array  #: (bins, bins)
    #: (bins,): the variance, over what is left if terms Δm apart count with `memory`^Δm
    overlap: Array


class Quadratic:
    """An estimator's bandpowers, from multipoles up to `lmax`."""

    def __init__(self, estimator: MaskedEstimator, bins: Bins, lmax: int) -> None:
        self.estimator, self.bins, self.lmax = estimator, bins, lmax
        #: (6, bins, 6, ℓ), on pseudo-spectra
        self.weights = estimator.bandpower_weights(bins)[..., : lmax + 1]
        own = np.einsum("sbsl->sbl", self.weights)[:3] ** 2 / (2 * np.arange(lmax + 1) + 1)
        #: (bins, ℓ): how much each multipole's power counts in a bandpower's variance
        self.average = (own / own.sum(axis=2, keepdims=True)).mean(axis=0)
        theta, weight = gauss_nodes(3 * lmax // 2 + 1)
        self._legendre = wigner_d(0, 0, theta, lmax) / (4 * np.pi)
        self._measure = 8 * np.pi**2 * weight
        self._kernels = self._real_space(theta)
        self._multipoles = Multipoles(0, lmax + 1)
        self.masks = [self.pattern(one[estimator.pixels] ** 2) for one in estimator.weights]
        self.memory = 0.0
        #: Over about so many m, the terms of a cross-spectrum are correlated by the mask.
        self.linked = max(1.0, float(np.median(self.white(0, *[self.masks[1]] * 2).overlap)))
        self.memory = 1 - 1 / self.linked
        modes = [*MODE_PAIRS, MODE_PAIRS[4]]
        variances = [
            np.diag(self.white(s, self.masks[min(x, 1)], self.masks[min(y, 1)]).covariance)
            for s, (x, y) in enumerate(modes)
        ]
        #: (T | E | B, bins): the variance of the cross-spectrum of two even white fields
        self.even = np.array(variances[:3])
        #: (T | E | B, bins): the bandpower of a white field of unit pseudo-power, squared. Over a
        #: variance such as `even`, it is the number of modes.
        self.squared = self.weights[:3, :, :3].sum(axis=(2, 3)) ** 2
        self._cross_factors = variances / np.sqrt([variances[x] * variances[y] for x, y in modes])

    def _real_space(self, theta: Array) -> list[Array]:
        """Each spectrum's weights on pairs of pixels, (terms, bins, θ), and last EB − BE's."""
        mixed, plus, minus = (wigner_d(2, s, theta, self.lmax) / (4 * np.pi) for s in (0, 2, -2))
        q = self.weights.swapaxes(1, 2)
        polarized = (
            np.array([(q[s, 1] + q[s, 2]) @ plus, (q[s, 1] - q[s, 2]) @ minus]) / np.sqrt(2)
            for s in (1, 2)
        )
        others = (q[s, s, None] @ d for s, d in ((3, mixed), (4, minus), (5, mixed), (4, plus)))
        return [q[0, :1] @ self._legendre, *polarized, *others]

    def cross_factors(self, layout: Layout) -> Array:
        """(slots, bins): the variance of XY over the geometric mean of those of XX and YY."""
        is_last = (layout.spectrum == 4) & (layout.sign < 0)
        return self._cross_factors[np.where(is_last, -1, layout.spectrum)]

    def joined(
        self, scope: Scope, within: Callable[[slice], Array], correlation: Array
    ) -> BinBlocks:
        """A covariance, from `Layout.gaussian` `within` some bins, and the bins' correlation."""
        factors = np.empty((scope.bins, *2 * scope.slots.shape))
        for bins in scope.chunks():
            factors[bins] = root(within(bins))
        factors *= np.sqrt(self.cross_factors(scope.layout)[scope.slots].T)[..., None]
        return scope.joined(factors, correlation)

    def pattern(self, variance: Array) -> Array:
        """The a_ℓm of a white field's power on the mask's pixels, scaled to a mean of 1."""
        whole = np.zeros((1, self.estimator.weights.shape[1]))
        whole[0, self.estimator.pixels] = variance
        return self._of_unit_mean(whole)

    def _of_unit_mean(self, whole: Array) -> Array:
        alm = quadrature(whole, self.lmax, self.estimator.grid)[0]
        return alm * np.sqrt(4 * np.pi) / alm[0].real

    @cached_property
    def edge(self) -> Array:
        """The `pattern` of the E that the mask leaks into B: the square of the mask's slope."""
        grid, ell, weights = self.estimator.grid, self._multipoles.ell, self.estimator.weights[1]
        alm = quadrature(weights[None], self.lmax, grid) * np.sqrt(ell * (ell + 1))
        slope = synthesize(np.vstack([alm, 0 * alm]), grid, self.lmax, 1, weights != 0)
        squared = np.einsum("ip,ip->p", slope, slope)[None]
        return self._of_unit_mean(squared) if squared.any() else self.masks[1]

    def white(self, spectrum: int, one: Array, two: Array) -> WhiteVariance:
        """For white fields whose variance has these two `pattern`s."""
        m, ell, products = self._multipoles.m, self._multipoles.ell, (one * two.conj()).real
        spectra = [np.bincount(ell, products * np.where(m, 2 * a**m, 1)) for a in (1, self.memory)]
        whole, near = np.array(spectra) @ self._legendre * self._measure
        kernels = self._kernels[spectrum]
        covariance = np.einsum("zbt,zct->bc", kernels * whole, kernels)
        return WhiteVariance(covariance, np.diag(covariance) / (kernels**2 @ near).sum(axis=0))

    def bandpowers(self, layout: Layout, pseudo: Array) -> Array:
        """From pseudo-spectra (ℓ, fields, fields) to bandpowers (slots, bins)."""
        spectra, asymmetry = layout.split(layout.slots(pseudo))
        own = np.einsum("sbsl,psl->psb", self.weights[3:, :, 3:], asymmetry)
        both = np.tensordot(spectra, self.weights, ((1, 2), (2, 3))), own
        return np.concatenate([part.reshape(-1, len(self.bins)) for part in both])

    def powers(self, pseudo: Array) -> Array:
        """From pseudo-spectra (ℓ, ...) to the mean power (bins, ...) that sets each variance."""
        return np.tensordot(self.average, pseudo, 1)

    def own_powers(self, pseudo: Array) -> Array:
        """The `powers` (fields, bins) of each field with itself, from (ℓ, fields, fields)."""
        return np.einsum("bl,lff->fb", self.average, pseudo)

    def by_multipole(self, values: Array) -> Array:
        """From (..., bins) to (..., ℓ): each multipole takes the value of the nearest bin."""
        return values[..., np.searchsorted(self.bins.edges[1:-1], range(self.lmax + 1), "right")]

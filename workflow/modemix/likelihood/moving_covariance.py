"""The total covariance of BB, moved from the fiducial to another sky.

In each bin it goes as the square of the bands' matrix of sky and noise power. Bands that are
filtered differently see partly different modes, so they share less of the sky than the corrected
bandpowers say. The covariance itself shows how much: two autos' is their cross power squared.
A band of one map has no auto-spectrum, and is moved within the spectra that there are.
"""

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer, standardized
from modemix.bandpowers.fields import Fields
from modemix.bandpowers.result import Bandpowers
from modemix.spectra import Array, ratio_or

_LEAST_EIGENVALUE, _LEAST_SHARED = 1e-3, 0.05
# Below this correlation of two bands, its square is lost among the covariance's other terms.
_LEAST_TELLING = 0.6


def measured_pairs(bandpowers: Bandpowers) -> Array:
    """(pairs,): whether it has bandpowers. A band of one map has none with itself."""
    single = bandpowers.info.get("single_maps", [])
    return np.array([one != two or one not in single for one, two in bandpowers.pairs.values()])


def _root(matrices: Array) -> Array:
    return of_eigenvalues(lambda values: np.sqrt(np.maximum(values, 0)), matrices)


class MovingCovariance:
    """Between the `measured_pairs`."""

    def __init__(self, bandpowers: Bandpowers) -> None:
        self._found, self._fields = bandpowers, Fields(bandpowers)
        layout, measured = self._fields.layout, measured_pairs(bandpowers)
        self._own = bandpowers._in_blocks().some(layout.slots_of(["BB"])[measured])
        self._i, self._j = np.array(layout.pairs)[measured].T
        self._autos, self._is_whole = np.flatnonzero(self._i == self._j), measured.all()
        self._noise = self._fields.effective_noise()[:, 2::3, 2::3]
        sky = self._sky(bandpowers.require_fiducial())
        self._sigma, expected = standardized(np.abs(sky + self._noise))
        #: (bins, bands, bands): the share of their common power that is in the same modes.
        self._shared = np.clip(ratio_or(1, self._coherence(expected), expected), _LEAST_SHARED, 1)
        self._shared[expected < _LEAST_TELLING] = 1
        self._inverse = np.linalg.inv(self._factor(sky))

    def _coherence(self, expected: Array) -> Array:
        """The correlation ρ of each two bands' maps, where the covariance shows it.

        Two autos correlate as ρ², and an auto with their cross-spectrum as ρ √(2 / (1 + ρ²)).
        """
        found, correlation = expected.copy(), np.abs(standardized(self._own.values[:, 0])[1])
        autos = dict(zip(self._i[self._autos], self._autos, strict=True))
        for slot, (i, j) in enumerate(zip(self._i, self._j, strict=True)):
            if i in autos and j in autos:
                found[:, i, j] = found[:, j, i] = np.sqrt(correlation[:, autos[i], autos[j]])
            elif i in autos or j in autos:
                own = correlation[:, slot, autos[i if i in autos else j]]
                found[:, i, j] = found[:, j, i] = own / np.sqrt(2 - own**2)
        return found

    def _sky(self, cl: Array) -> Array:
        each = np.broadcast_to(self._found.bins.average(cl), self._found.cl.shape)
        return self._fields.matrices(each)[:, 2::3, 2::3]

    def _of_pairs(self, matrices: Array) -> Array:
        """The symmetric Kronecker square, from (bins, bands, bands) to (bins, pairs, pairs)."""
        i, j = self._i, self._j
        both = matrices[:, i][:, :, i] * matrices[:, j][:, :, j]
        both += matrices[:, i][:, :, j] * matrices[:, j][:, :, i]
        return both / outer(np.sqrt(1 + (i == j)))

    def _factor(self, sky: Array) -> Array:
        """(bins, pairs, pairs): a root of the covariance that Gaussian maps of this sky have."""
        i, j, sigma = self._i, self._j, self._sigma
        power = (sky + self._noise) / outer(sigma)
        # The shares are measured, and their errors must not make the bands more alike than the sky.
        least = np.linalg.eigvalsh(power)[:, :1]
        least = np.where(least > 0, np.minimum(least, _LEAST_EIGENVALUE), _LEAST_EIGENVALUE)
        root = of_eigenvalues(lambda own: np.sqrt(np.maximum(own, least)), self._shared * power)
        # With every pair the two are the same, and the first is far quicker.
        factor = self._of_pairs(root) if self._is_whole else _root(self._of_pairs(root @ root))
        units = sigma[:, i] * sigma[:, j] * np.sqrt(1 + (i == j)) / self._shared[:, i, j]
        return units[..., None] * factor

    def modes(self) -> Array:
        """(bins,): how many independent modes make each bandpower, as its variance shows."""
        autos, sigma = self._autos, self._sigma[:, self._i[self._autos]]
        return (2 * sigma**4 / self._own.values[:, 0, autos, autos]).mean(axis=1)

    def at(self, cl: Array) -> BinBlocks:
        """For the sky `cl`: (6, ℓ), or (pairs, 6, ℓ)."""
        return self._own.mapped(self._factor(self._sky(cl)) @ self._inverse)

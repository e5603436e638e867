"""The total covariance of BB, moved from the fiducial to another sky.

In each bin it goes as the square of the bands' matrix of sky and noise power. Bands that are
filtered differently see partly different modes, so they share less of the sky than the corrected
bandpowers say. The covariance itself shows how much: two autos' is their cross power squared.
"""

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer, standardized
from modemix.bandpowers.fields import Fields
from modemix.bandpowers.result import Bandpowers
from modemix.spectra import Array, ratio_or

_LEAST_EIGENVALUE, _LEAST_SHARED = 1e-3, 0.05


class MovingCovariance:
    def __init__(self, bandpowers: Bandpowers) -> None:
        self._found, self._fields = bandpowers, Fields(bandpowers)
        self._own = bandpowers._in_blocks().some(self._fields.layout.slots_of(["BB"]))
        self._noise = self._fields.effective_noise()[:, 2::3, 2::3]
        sky, autos = self._sky(bandpowers.require_fiducial()), self._fields.layout.autos
        self._sigma, expected = standardized(np.abs(sky + self._noise))
        squared = standardized(self._own.values[:, 0, autos][:, :, autos])[1]
        #: (bins, bands, bands): the share of their common power that is in the same modes.
        self._shared = np.clip(ratio_or(1, np.sqrt(np.abs(squared)), expected), _LEAST_SHARED, 1)
        self._inverse = np.linalg.inv(self._root(sky))

    def _sky(self, cl: Array) -> Array:
        each = np.broadcast_to(self._found.bins.average(cl), self._found.cl.shape)
        return self._fields.matrices(each)[:, 2::3, 2::3]

    def _root(self, sky: Array) -> Array:
        power = self._shared * (sky + self._noise) / outer(self._sigma)
        return of_eigenvalues(lambda values: np.sqrt(np.maximum(values, _LEAST_EIGENVALUE)), power)

    def modes(self) -> Array:
        """(bins,): how many independent modes make each bandpower, as its variance shows."""
        autos = self._fields.layout.autos
        return (2 * self._sigma**4 / self._own.values[:, 0, autos, autos]).mean(axis=1)

    def at(self, cl: Array) -> BinBlocks:
        """Between the pairs of bands, for the sky `cl`: (6, ℓ), or (pairs, 6, ℓ)."""
        sigma = self._sigma
        change = sigma[..., None] * (self._root(self._sky(cl)) @ self._inverse) / sigma[:, None]
        i, j = np.array(self._fields.layout.pairs).T
        both = change[:, i][:, :, i] * change[:, j][:, :, j]
        both += change[:, i][:, :, j] * change[:, j][:, :, i]
        shared = self._shared[:, i, j]
        both *= shared[:, None] / shared[..., None] / (1 + (i == j))
        return self._own.mapped(both)

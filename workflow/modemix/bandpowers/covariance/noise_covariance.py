"""The covariance that noise gives to the mean cross-spectra between splits, and to null spectra.

All is of observed bandpowers, before the correction, in the order of a `Layout`.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.noise import Noise
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer, root, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.spectra import Array

# A measured sky can have negative power. Down to this share of the noise × noise term that does no
# harm, and raising it to zero would bias the errors up.
_MOST_NEGATIVE = 0.3


class NoiseCovariance:
    def __init__(self, scope: Scope, quadratic: Quadratic, noise: Noise) -> None:
        self._scope, self._quadratic, self._noise, layout = scope, quadratic, noise, scope.layout
        power, (alone, with_sky) = quadratic.powers(noise.power), noise.factor.swapaxes(1, 2)
        self._alone = power * outer(alone**0.25)
        # The sky is scaled alike in all bands, so that it cancels from their differences.
        typical = np.exp(np.log(with_sky).reshape(len(power), -1, 3).mean(axis=1))
        self._sky_scale = np.tile(typical, layout.bands) ** 0.25
        self._with_sky = power * outer(np.sqrt(with_sky) / self._sky_scale)

    def of_mean(self, sky: Array) -> BinBlocks:
        """For a sky of these pseudo-spectra, (ℓ, fields, fields)."""
        n, scope = self._noise.splits, self._scope
        power = self._quadratic.powers(sky) * outer(self._sky_scale)

        def within(bins: slice) -> Array:
            gaussian = partial(scope.layout.gaussian, slots=scope.slots)
            alone = gaussian(self._alone[bins], self._alone[bins]) / (n * (n - 1))
            with_sky = 2 * gaussian(power[bins], self._with_sky[bins]) / n
            return _at_least(alone + with_sky, (1 - _MOST_NEGATIVE) * alone)

        return self._quadratic.joined(scope, within, self._noise.correlation)

    def of_null(self, coefficients: Array) -> Array:
        """For the cross-spectra between splits, summed with `coefficients` (splits, splits).

        Each pair of bands has its own: (pairs, 6 · bins, 6 · bins).
        """
        shares, apart = self._noise.shares, ~np.eye(self._noise.splits, dtype=bool)
        own, mean = (
            np.einsum("fi,ij,fj->f", shares, weights, shares)
            for weights in (coefficients**2, apart / apart.sum())
        )
        power, layout = self._alone * outer((own / mean) ** 0.25), self._scope.layout
        scale = np.sqrt(self._quadratic.cross_factors(layout)[:6].T)[..., None]
        found = np.empty((len(layout.pairs), 6, len(power), 6, len(power)))
        for whole, slots in zip(found, np.arange(layout.symmetric).reshape(-1, 6), strict=True):
            factors = scale * root(layout.gaussian(power, power, slots))
            whole[:] = np.tensordot(factors, factors, (2, 2)).transpose(1, 0, 3, 2)
            whole *= self._noise.correlation[:, None]
        return found.reshape(len(found), 6 * len(power), -1)


def _at_least(matrix: Array, floor: Array) -> Array:
    """Each matrix (n, k, k), raised to its `floor` in any direction where it is lower."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(standardized(matrix - floor)[1])
        return matrix
    sigma, correlation = standardized(floor)
    # Spectra that the data lack have no noise.
    lacking = np.eye(sigma.shape[1]) * (sigma == 0)[:, None]
    factor = (sigma + (sigma == 0))[..., None] * of_eigenvalues(
        lambda v: np.sqrt(np.maximum(v, 1e-12)), correlation + lacking
    )
    inverse = np.linalg.inv(factor)
    shortfall = of_eigenvalues(
        lambda v: np.maximum(-v, 0), inverse @ (matrix - floor) @ inverse.swapaxes(1, 2)
    )
    return matrix + factor @ shortfall @ factor.swapaxes(1, 2)

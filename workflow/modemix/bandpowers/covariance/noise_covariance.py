"""The covariance that noise gives to the mean cross-spectra between splits, and to null spectra.

All is of observed bandpowers, before the correction, in the order of a `Layout`.
"""

import numpy as np

from modemix.bandpowers.covariance.noise import Noise
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer, root, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.layout import Layout
from modemix.spectra import Array

# A measured sky can have negative power. Down to this share of the noise × noise term that does no
# harm, and raising it to zero would bias the errors up.
_MOST_NEGATIVE = 0.3


class NoiseCovariance:
    def __init__(self, layout: Layout, quadratic: Quadratic, noise: Noise) -> None:
        self._layout, self._quadratic, self._noise = layout, quadratic, noise
        power, (alone, with_sky) = quadratic.powers(noise.power), noise.factor.swapaxes(1, 2)
        self._alone = power * outer(alone**0.25)
        # The sky is scaled alike in all bands, so that it cancels from their differences.
        typical = np.exp(np.log(with_sky).reshape(len(power), -1, 3).mean(axis=1))
        self._sky_scale = np.tile(typical, layout.bands) ** 0.25
        self._with_sky = power * outer(np.sqrt(with_sky) / self._sky_scale)

    def of_mean(self, sky: Array) -> Array:
        """For a sky of these pseudo-spectra, (ℓ, fields, fields)."""
        n, gaussian = self._noise.splits, self._layout.gaussian
        alone = gaussian(self._alone, self._alone) / (n * (n - 1))
        power = self._quadratic.powers(sky) * outer(self._sky_scale)
        with_sky = 2 * gaussian(power, self._with_sky) / n
        return self._joined(_at_least(alone + with_sky, (1 - _MOST_NEGATIVE) * alone))

    def of_null(self, coefficients: Array) -> Array:
        """For the cross-spectra between splits, summed with `coefficients` (splits, splits)."""
        shares, apart = self._noise.shares, ~np.eye(self._noise.splits, dtype=bool)
        own, mean = (
            np.einsum("fi,ij,fj->f", shares, weights, shares)
            for weights in (coefficients**2, apart / apart.sum())
        )
        power = self._alone * outer((own / mean) ** 0.25)
        return self._joined(self._layout.gaussian(power, power))

    def _joined(self, blocks: Array) -> Array:
        """The whole covariance, from that (bins, slots, slots) within each bin."""
        scale = np.sqrt(self._quadratic.cross_factors(self._layout).T)
        factors = scale[..., None] * root(blocks)
        whole = np.einsum("bsk,ctk->sbtc", factors, factors) * self._noise.correlation[:, None]
        return whole.reshape(scale.size, scale.size)


def _at_least(matrix: Array, floor: Array) -> Array:
    """Each matrix (n, k, k), raised to its `floor` in any direction where it is lower."""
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

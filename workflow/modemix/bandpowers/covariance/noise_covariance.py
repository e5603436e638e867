"""The covariance that noise gives to the mean cross-spectra between splits.

All is of observed bandpowers, before the correction, in the order of a `Layout`.
"""

from functools import partial

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.instruments import Instruments
from modemix.bandpowers.covariance.positive import is_positive, of_eigenvalues, outer, standardized
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.spectra import Array, ratio_or

# A measured sky can have negative power. Down to this share of the noise × noise term that does no
# harm, and raising it to zero would bias the errors up.
_MOST_NEGATIVE = 0.3


class NoiseCovariance:
    """Of the `instruments`, if the mean of their splits has noise of this pseudo-`power`.

    A sky's E leaks into B as the `fiducial`'s does. That lies at the mask's edge, and meets only
    the noise there.
    """

    def __init__(
        self,
        scope: Scope,
        quadratic: Quadratic,
        fiducial: EquivalentSky,
        instruments: Instruments,
        power: Array,
    ) -> None:
        self._scope, self._quadratic, layout = scope, quadratic, scope.layout
        self._fiducial = fiducial
        noises, power = instruments.noises, quadratic.powers(power)
        alone, with_sky = (
            instruments.by_field([one.factor[t] for one in noises]).T for t in (0, 1)
        )
        self._alone = power * outer(alone**0.25)
        # The noise of two instruments is uneven in unrelated ways.
        even = np.tile(quadratic.even.T, layout.bands)
        self._apart = power * outer(np.sqrt(with_sky) / even**0.25)
        # The sky is scaled alike in all bands, so that it cancels from their differences.
        typical = np.exp(np.log(with_sky).reshape(len(power), -1, 3).mean(axis=1))
        self._sky_scale = np.tile(typical, layout.bands) ** 0.25
        self._with_sky = power * outer(np.sqrt(with_sky) / self._sky_scale)
        self._correlation = np.mean([one.correlation for one in noises], axis=0)
        self._at_edge = np.mean([one.at_edge for one in noises], axis=0)
        # Within an instrument, n of the n² products are left out.
        gains = np.zeros(len(layout.pairs))
        for bands, one in zip(instruments.groups, noises, strict=True):
            gains[layout.pairs_within(bands)] = one.splits / max(one.splits - 1, 1)
        self._gains = gains[layout.pair[scope.slots], None]

    def of_mean(self, sky: Array) -> BinBlocks:
        """For a sky of these pseudo-spectra, (ℓ, fields, fields)."""
        scope, quadratic, fiducial = self._scope, self._quadratic, self._fiducial
        power, leaked = map(quadratic.powers, (sky, fiducial.from_e))
        in_e = (quadratic.own_powers(one)[1::3] for one in (sky, fiducial.pseudo))
        share = np.clip(ratio_or(0, *in_e), 0, 1).min(axis=0)
        power[:, 2::3, 2::3] += ((self._at_edge - 1) * share)[:, None, None] * leaked
        power *= outer(self._sky_scale)

        def within(bins: slice) -> Array:
            gaussian = partial(scope.layout.gaussian, slots=scope.slots)
            alone = gaussian(self._alone[bins], self._alone[bins]) * self._gains
            if not self._gains.all():
                alone += gaussian(self._apart[bins], self._apart[bins]) * (self._gains == 0)
            with_sky = 2 * gaussian(power[bins], self._with_sky[bins])
            return _at_least(alone + with_sky, (1 - _MOST_NEGATIVE) * alone)

        return self._quadratic.joined(scope, within, self._correlation)


def _at_least(matrix: Array, floor: Array) -> Array:
    """Each matrix (n, k, k), raised to its `floor` in any direction where it is lower."""
    if is_positive(standardized(matrix - floor)[1]):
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

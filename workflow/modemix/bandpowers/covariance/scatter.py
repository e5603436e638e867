"""The scatter of observed bandpowers between single skies: the unit of `precision`."""

import numpy as np

from modemix.bandpowers.covariance.blocks import Scope
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.covariance.sample_variance import by_rule
from modemix.bandpowers.layout import Layout
from modemix.estimate.linear import Operator
from modemix.spectra import LMIN, Array, Spectra

# Their 120 cross-spectra give it to 7%.
_SKIES = 16
# A sky with no B still has this share of E's scatter in BB, from its pixels.
_LEAST_OF_E = 1e-4


def single_sky_scatter(
    layout: Layout,
    quadratic: Quadratic,
    kernel: Operator,
    rows: Array,
    beams: Array,
    cl: Spectra,
    depth: float,
) -> Array:
    """(pairs, 6, bins), with white noise of a `depth` in μK·arcmin. See `EquivalentSky`."""
    sky, length = np.tile(cl, (len(rows), 1, 1)), beams.shape[-1]
    noise = np.radians(depth / 60) ** 2 * np.array([0.5, 1, 1])[:, None]
    own = np.maximum(beams[layout.autos, :3, LMIN:], 1e-12)
    sky[layout.autos, :3, LMIN:length] += noise / own
    equivalent = EquivalentSky(layout, quadratic, kernel, rows, beams, sky)
    scope = Scope.of(layout, len(quadratic.bins), quadratic.lmax)
    covariance = by_rule(scope, quadratic.bins.centers, equivalent, 0, skies=_SKIES)
    scatter = np.sqrt(covariance.variances(layout.symmetric).reshape(rows.shape[:3]))
    least = scatter[:, [1, 1, 3]] * np.array([_LEAST_OF_E, *2 * [_LEAST_OF_E**0.5]])[:, None]
    scatter[:, [2, 4, 5]] = np.maximum(scatter[:, [2, 4, 5]], least)
    return scatter

"""The C1 and C2 tapers of a mask's edges (Grain et al. 2009), under NaMaster's names for them."""

import numpy as np

from modemix.sky.pixels import bordering, nside_of, pixel_directions
from modemix.spectra import Array

_TAPERS = {
    "C1": lambda x: x - np.sin(2 * np.pi * x) / (2 * np.pi),
    "C2": lambda x: (1 - np.cos(np.pi * x)) / 2,
}


def apodize(weights: Array, radius: float, taper: str = "C1") -> Array:
    """Weights (npix,), tapered to zero over `radius` degrees from the pixels that have none.

    The taper is a function of x, the chord from a pixel's centre to the nearest centre with no
    weight, over the chord of `radius`. "C1" is x − sin(2πx)/2π, and "C2" is (1 − cos πx)/2.
    """
    from scipy.spatial import KDTree

    nside, inside = nside_of(len(weights)), np.flatnonzero(weights > 0)
    tapered, edge = np.array(weights, dtype=np.float64), bordering(weights > 0)
    if len(edge):
        chord = 2 * np.sin(np.radians(radius) / 2)
        tree = KDTree(pixel_directions(nside, edge))
        nearest = tree.query(pixel_directions(nside, inside), distance_upper_bound=chord)[0]
        near = nearest < chord
        tapered[inside[near]] *= _TAPERS[taper](nearest[near] / chord)
    return tapered

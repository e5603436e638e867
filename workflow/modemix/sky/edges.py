"""What depends on the distance from a mask's edge: its taper, and a margin around it."""

from collections.abc import Callable

import numpy as np

from modemix.grids import Grid, Healpix
from modemix.spectra import Array

# Those of Grain et al. (2009), under NaMaster's names for them.
_TAPERS = {
    "C1": lambda x: x - np.sin(2 * np.pi * x) / (2 * np.pi),
    "C2": lambda x: (1 - np.cos(np.pi * x)) / 2,
}


def _touching(pixels: Array, among: Array, grid: Grid) -> Array:
    """Those pixels that are `among` (npix,) and touch any of the `pixels`."""
    around = grid.neighbours(pixels)
    return around[among[around]]


def _chords_to(edge: Array, grid: Grid, radius: float) -> Callable[[Array], Array]:
    """For any pixels, the chord to the nearest of `edge` over that of `radius`, or inf beyond 1."""
    from scipy.spatial import KDTree

    # An edge is nearly a line, on which larger leaves are twice as fast.
    tree = KDTree(grid.directions(edge), leafsize=64)
    unit = 2 * np.sin(np.radians(radius) / 2)

    def chords(pixels: Array) -> Array:
        return tree.query(grid.directions(pixels), distance_upper_bound=unit)[0] / unit

    return chords


def apodize(weights: Array, radius: float, taper: str = "C1", grid: Grid | None = None) -> Array:
    """Weights (npix,), tapered to zero over `radius` degrees from the pixels that have none.

    The taper is a function of x, the chord from a pixel's centre to the nearest centre with no
    weight, over the chord of `radius`. "C1" is x − sin(2πx)/2π, and "C2" is (1 − cos πx)/2.
    """
    grid = grid or Healpix.with_pixels(len(weights))
    tapered, inside = np.array(weights, dtype=np.float64), np.flatnonzero(weights > 0)
    if len(edge := _touching(inside, weights <= 0, grid)):
        x = _chords_to(edge, grid, radius)(inside)
        tapered[inside[x < 1]] *= _TAPERS[taper](x[x < 1])
    return tapered


def widened(inside: Array, margin: float, grid: Grid | None = None) -> Array:
    """Which pixels are `inside` (npix,), or have their centre within `margin` degrees of one."""
    if margin >= 180:
        return np.ones_like(inside)
    found, untried, grid = inside.copy(), ~inside, grid or Healpix.with_pixels(len(inside))
    if margin and len(layer := _touching(np.flatnonzero(inside), untried, grid)):
        chords = _chords_to(_touching(layer, inside, grid), grid, margin)
        while len(layer):
            untried[layer] = False
            found[layer] = chords(layer) < 1
            layer = _touching(layer[found[layer]], untried, grid)
    return found

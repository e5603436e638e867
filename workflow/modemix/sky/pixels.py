"""All that depends on the grid, HEALPix or CAR, and values given on a sorted list of its pixels."""

from typing import Any

import ducc0
import numpy as np

from modemix.files.grids import Car, Grid
from modemix.moved import formerly
from modemix.spectra import Array

_CHUNK = 2**16


def _healpix(nside: int, ordering: str = "RING") -> Any:
    return ducc0.healpix.Healpix_Base(nside, ordering)


def pixel_count(grid: Grid) -> int:
    """How many pixels the sphere has."""
    return grid.count if isinstance(grid, Car) else 12 * grid**2


def nside_of(count: int) -> int:
    """The nside of a sphere of `count` HEALPix pixels."""
    return round((count / 12) ** 0.5)


def band_limit(grid: Grid) -> int:
    """The highest multipole that the pixels hold."""
    return grid.band_limit if isinstance(grid, Car) else 3 * grid - 1


def highest_lmax(grid: Grid) -> int:
    """The most that a config may ask for: the `band_limit`, before rounding takes one off it."""
    return max(grid.steps, grid.columns // 2) if isinstance(grid, Car) else band_limit(grid)


def pixel_side(grid: Grid) -> float:
    """The typical width of a pixel, in degrees."""
    if isinstance(grid, Car):
        return max(map(abs, grid.cdelt))
    return float(np.degrees(np.sqrt(4 * np.pi / pixel_count(grid))))


@formerly(grid="nside")
def all_pixels(grid: Grid) -> Array:
    """The sorted pixels of a whole map: on HEALPix the sphere, and on CAR its rectangle."""
    return np.flatnonzero(in_map(grid)) if isinstance(grid, Car) else np.arange(pixel_count(grid))


def in_map(grid: Grid) -> Array:
    """Which of the sphere's pixels are among `all_pixels`."""
    inside = np.full(pixel_count(grid), not isinstance(grid, Car))
    if isinstance(grid, Car):
        inside[grid.numbers] = True
    return inside


def map_shape(grid: Grid) -> tuple[int, ...]:
    """That of one whole map, as files and users' code have it."""
    return grid.shape if isinstance(grid, Car) else (pixel_count(grid),)


def map_places(grid: Grid, pixels: Array) -> Array:
    """Where some of `all_pixels` lie in a flattened map of `map_shape`."""
    return grid.places(pixels) if isinstance(grid, Car) else pixels


def ring_geometry(grid: Grid) -> dict[str, Any]:
    """Each ring's `theta`, `nphi`, `phi0` and `ringstart`, as ducc0's transforms take them."""
    if not isinstance(grid, Car):
        return dict(_healpix(grid).sht_info())
    return {
        "theta": grid.theta,
        "nphi": np.full(grid.rings, grid.columns, dtype=np.uint64),
        "phi0": np.full(grid.rings, 2 * np.pi * grid.offset / grid.columns),
        "ringstart": np.arange(0, grid.count, grid.columns, dtype=np.uint64),
    }


def own_rings(grid: Grid) -> slice:
    """The rings that hold `all_pixels`."""
    return grid.own_rings if isinstance(grid, Car) else slice(None)


def ring_areas(grid: Grid) -> Array:
    """For each ring, the weight of one of its pixels in an integral over the sphere."""
    if isinstance(grid, Car):
        return grid.ring_areas
    return np.full(4 * grid - 1, 4 * np.pi / pixel_count(grid))


def relative_areas(grid: Grid, pixels: Array) -> Array:
    """The areas of some pixels, over the mean of all the sphere's."""
    if not isinstance(grid, Car):
        return np.ones(len(pixels))
    return (grid.ring_areas * grid.count / (4 * np.pi))[pixels // grid.columns]


def pixel_extent(grid: Grid, theta: Array) -> tuple[Array, Array, float] | None:
    """If the grid's skies are means over its pixels, how to take those on the rings at `theta`.

    That is colatitudes (nodes, rings), their shares, and the pixels' width in longitude.
    """
    if not (isinstance(grid, Car) and grid.averaged):
        return None
    # Three nodes are good to 5e-4 at the band limit, and to 1e-5 at half of it.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    low, high = (np.clip(theta + side * np.pi / grid.steps, 0, np.pi) for side in (-0.5, 0.5))
    angles = (high + low) / 2 + np.outer(nodes, high - low) / 2
    shares = weights[:, None] * np.sin(angles)
    return angles, shares / shares.sum(axis=0), 2 * np.pi / grid.columns


def pixel_directions(grid: Grid, pixels: Array) -> Array:
    """The unit vectors (pixels, 3) to the centres of some pixels."""
    if isinstance(grid, Car):
        return ducc0.healpix.ang2vec(grid.angles(pixels))
    return _healpix(grid).pix2vec(pixels)


def pixels_at(grid: Grid, directions: Array) -> Array:
    """The pixel in each of some directions (n, 3)."""
    if isinstance(grid, Car):
        return grid.pixels_at(ducc0.healpix.vec2ang(directions))
    return _healpix(grid).vec2pix(directions)


def _around(grid: Grid, pixels: Array) -> Array:
    """(pixels, 8): the neighbours of each, and a negative number where there is none."""
    if not isinstance(grid, Car):
        return _healpix(grid).neighbors(pixels)
    down, east = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if x or y]).T
    ring, column = np.divmod(pixels[:, None], grid.columns)
    around = (ring + down) * grid.columns + (column + east) % grid.columns
    return np.where(around < grid.count, around, -1)


def neighbours(grid: Grid, pixels: Array) -> Array:
    """The sorted pixels that touch any of some `pixels`."""
    touched = np.zeros(pixel_count(grid), bool)
    for start in range(0, len(pixels), _CHUNK):
        around = _around(grid, pixels[start : start + _CHUNK])
        touched[around[around >= 0]] = True
    return np.flatnonzero(touched)


def coarsened(grid: Grid, nside: int) -> Grid:
    """A grid of the same kind, whose pixels are no finer than about those of `nside`."""
    if not isinstance(grid, Car):
        return min(grid, nside)
    if grid.steps <= (steps := 3 * nside):
        return grid
    return Car((steps, 2 * steps), (180 / steps, -180 / steps), (1, (steps + 1) / 2), (0, 0))


def cells_of(pixels: Array, grid: Grid, coarse: Grid) -> Array:
    """The pixel of a `coarsened` grid that holds each of some pixels."""
    return pixels_at(coarse, pixel_directions(grid, pixels))


def surroundings(cells: Array, coarse: Grid, grid: Grid) -> Array:
    """The sorted pixels within some pixels of a `coarsened` grid, or next to those."""
    if not len(cells):
        return cells
    around = np.union1d(cells, neighbours(coarse, cells))
    if isinstance(grid, Car) or isinstance(coarse, Car):
        assert isinstance(grid, Car) and isinstance(coarse, Car)
        rows = coarse.pixels_at(grid.angles(np.arange(grid.rings) * grid.columns))
        columns = coarse.pixels_at(grid.angles(np.arange(grid.columns))) % coarse.columns
        near = np.isin(np.arange(coarse.count), around).reshape(coarse.rings, -1)
        return np.flatnonzero(near[rows // coarse.columns][:, columns])
    children = (grid // coarse) ** 2
    nested = (_healpix(coarse).ring2nest(around)[:, None] * children + np.arange(children)).ravel()
    return np.sort(_healpix(grid, "NEST").nest2ring(nested))


def select(have: Array, values: Array, want: Array) -> Array:
    """`values`, given along their first axis on the sorted pixels `have`, on the pixels `want`."""
    if np.array_equal(have, want):
        return values
    if not len(have):
        return np.zeros((len(want), *values.shape[1:]), dtype=values.dtype)
    rows = np.minimum(np.searchsorted(have, want), len(have) - 1)
    selected = values[rows]
    selected[have[rows] != want] = 0
    return selected


def rows_in(have: Array, want: Array) -> Array:
    """The row of each pixel of `want` in the sorted pixels `have`, or −1."""
    return select(have, np.arange(1, len(have) + 1), want) - 1

"""HEALPix pixels, and values that are given on a sorted list of them."""

from typing import Any

import ducc0
import numpy as np

from modemix.spectra import Array

_CHUNK = 2**16


def pixel_count(nside: int) -> int:
    """How many pixels the sphere has."""
    return 12 * nside**2


def nside_of(count: int) -> int:
    """The nside of a sphere of `count` pixels."""
    return round((count / 12) ** 0.5)


def band_limit(nside: int) -> int:
    """The highest multipole that the pixels hold."""
    return 3 * nside - 1


def pixel_side(nside: int) -> float:
    """The typical width of a pixel, in degrees."""
    return float(np.degrees(np.sqrt(4 * np.pi / pixel_count(nside))))


def all_pixels(nside: int) -> Array:
    """Every pixel of the sphere."""
    return np.arange(pixel_count(nside))


def ring_geometry(nside: int) -> dict[str, Any]:
    """Each ring's `theta`, `nphi`, `phi0` and `ringstart`, as ducc0's transforms take them."""
    return dict(ducc0.healpix.Healpix_Base(nside, "RING").sht_info())


def ring_areas(nside: int) -> Array:
    """For each ring, the weight of one of its pixels in an integral over the sphere."""
    return np.full(4 * nside - 1, 4 * np.pi / pixel_count(nside))


def pixel_directions(nside: int, pixels: Array) -> Array:
    """The unit vectors (pixels, 3) to the centres of some pixels."""
    return ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(pixels)


def pixels_at(nside: int, directions: Array) -> Array:
    """The pixel in each of some directions (n, 3)."""
    return ducc0.healpix.Healpix_Base(nside, "RING").vec2pix(directions)


def neighbours(nside: int, pixels: Array) -> Array:
    """The sorted pixels that touch any of some `pixels`."""
    base, touched = ducc0.healpix.Healpix_Base(nside, "RING"), np.zeros(pixel_count(nside), bool)
    for start in range(0, len(pixels), _CHUNK):
        around = base.neighbors(pixels[start : start + _CHUNK])
        touched[around[around >= 0]] = True
    return np.flatnonzero(touched)


def surroundings(cells: Array, coarse: int, nside: int) -> Array:
    """The sorted pixels at `nside` within some pixels of a `coarse` nside, or next to those."""
    base = ducc0.healpix.Healpix_Base(coarse, "RING")
    if not len(cells):
        return cells
    around = np.setdiff1d(np.append(cells, base.neighbors(cells)), [-1])
    children = (nside // coarse) ** 2
    nested = (base.ring2nest(around)[:, None] * children + np.arange(children)).ravel()
    return np.sort(ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(nested))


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

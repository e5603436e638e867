"""What every grid of pixels tells the rest of modemix."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from modemix.spectra import Array

_CHUNK = 2**16


class Grid(ABC):
    """Pixels on rings of equal latitude.

    They are numbered over the whole sphere: ring by ring from the north, and eastward along each
    ring. A *map* is what a file or a user's function holds, and may be only some of them.
    """

    #: If set, each ring has the weight of the Clenshaw–Curtis ring so many further south.
    borrowed: int | None = None

    # The sphere

    @property
    def nside(self) -> int | None:
        """What HEALPix's own programs and tables call it, if they know it."""
        return None

    @property
    @abstractmethod
    def count(self) -> int:
        """How many pixels the sphere has."""

    @property
    @abstractmethod
    def band_limit(self) -> int:
        """The highest multipole that the pixels hold."""

    @property
    def highest_lmax(self) -> int:
        """The most that a config may ask for."""
        return self.band_limit

    @property
    @abstractmethod
    def pixel_side(self) -> float:
        """The typical width of a pixel, in degrees."""

    @property
    @abstractmethod
    def ring_geometry(self) -> dict[str, Any]:
        """Each ring's `theta`, `nphi`, `phi0` and `ringstart`, as ducc0's transforms take them."""

    @property
    def ring_bounds(self) -> Array:
        """The first pixel of each ring, and last the number of pixels."""
        return np.append(self.ring_geometry["ringstart"].astype(np.int64), self.count)

    @property
    @abstractmethod
    def ring_areas(self) -> Array:
        """For each ring, the weight of one of its pixels in an integral over the sphere."""

    @abstractmethod
    def relative_areas(self, pixels: Array) -> Array:
        """The areas of some pixels, over the mean of all the sphere's."""

    def sky_share(self, inside: Array) -> float:
        """The part of the sphere's area that is `inside` (the sphere's pixels,)."""
        return float(self.relative_areas(np.flatnonzero(inside)).sum() / self.count)

    def pixel_extent(self, theta: Array) -> tuple[Array, Array, float] | None:
        """If skies are means over each pixel, how to take those on the rings at `theta`.

        That is colatitudes (nodes, rings), their shares, and the pixels' width in longitude.
        """
        return None

    def averaging(self) -> Self | None:
        """If no isotropic window describes its pixels, the grid whose skies are means over them."""
        return None

    @abstractmethod
    def for_means(self, high: int) -> "Grid":
        """The grid on which skies below ℓ = `high` are made, to find their mean over each pixel."""

    def subpixels(self, pixels: Array, fine: "Grid") -> Array:
        """(pixels, n): those of the grid `for_means` that make up each of some pixels."""
        return pixels[:, None]

    @abstractmethod
    def sides(self, pixels: Array) -> Array:
        """(pixels, 2 sides, east | south): each as a parallelogram, in radians."""

    def window_within(self, weights: Array, lmax: int) -> Array | None:
        """If the pixel window varies over the sky, its mean (2, ℓ) within masks (2, npix)."""
        return None

    def as_in_namaster(self) -> Self:
        """With the `ring_areas` that NaMaster gives it."""
        return self

    def with_own_areas(self) -> Self:
        """Undo `as_in_namaster`."""
        return self

    @abstractmethod
    def fitted_alm(self, values: Array, lmax: int) -> tuple[Array, int]:
        """The a_ℓm (1, coefficients) that fit a scalar map (npix,), and their highest ℓ.

        For Q and U (2, npix), they are those of E and B.

        That is `lmax`, unless the grid's exact quadrature ends below it.
        """

    @property
    @abstractmethod
    def pointing_numbers(self) -> tuple[float, float, float, float]:
        """For compiled pointing: CAR's steps, columns, has_poles and offset, or an nside and 0s."""

    @abstractmethod
    def directions(self, pixels: Array) -> Array:
        """The unit vectors (pixels, 3) to the centres of some pixels."""

    @abstractmethod
    def angles(self, pixels: Array) -> Array:
        """The colatitude and longitude (pixels, 2) of some pixels' centres, in radians."""

    @abstractmethod
    def pixels_at(self, directions: Array) -> Array:
        """The pixel in each of some directions (n, 3)."""

    @abstractmethod
    def _around(self, pixels: Array) -> Array:
        """(pixels, 8): the neighbours of each, and a negative number where there is none."""

    def neighbours(self, pixels: Array) -> Array:
        """The sorted pixels that touch any of some `pixels`."""
        touched = np.zeros(self.count, bool)
        for start in range(0, len(pixels), _CHUNK):
            around = self._around(pixels[start : start + _CHUNK])
            touched[around[around >= 0]] = True
        return np.flatnonzero(touched)

    # Coarser pixels

    @abstractmethod
    def coarsened(self, nside: int) -> Self:
        """A grid of the same kind, whose pixels are no finer than about those of `nside`."""

    def cells_of(self, pixels: Array, coarse: Self) -> Array:
        """The pixel of a `coarsened` grid that holds each of some pixels."""
        return coarse.pixels_at(self.directions(pixels))

    @abstractmethod
    def _within(self, cells: Array, coarse: Self) -> Array:
        """The sorted pixels within some pixels of a `coarsened` grid."""

    def surroundings(self, cells: Array, coarse: Self) -> Array:
        """The sorted pixels within some pixels of a `coarsened` grid, or next to those."""
        if not len(cells):
            return cells
        return self._within(np.union1d(cells, coarse.neighbours(cells)), coarse)

    # The map

    @property
    @abstractmethod
    def map_shape(self) -> tuple[int, ...]:
        """That of one whole map, as files and users' code have it."""

    @property
    def map_size(self) -> int:
        """How many pixels one whole map has."""
        return math.prod(self.map_shape)

    @property
    @abstractmethod
    def own_rings(self) -> slice:
        """The rings that the map has pixels on."""

    @abstractmethod
    def as_stored(self, values: Array) -> Array:
        """From values (..., the sphere's pixels) to maps (..., *map_shape)."""

    @property
    def numbers(self) -> Array:
        """The number of each pixel of a map, in the map's shape."""
        return self.as_stored(np.arange(self.count))

    @abstractmethod
    def places(self, pixels: Array) -> Array:
        """Where some of `all_pixels` lie in a flattened map."""

    @property
    def all_pixels(self) -> Array:
        """The sorted pixels of a whole map."""
        return np.flatnonzero(self.in_map)

    @property
    @abstractmethod
    def in_map(self) -> Array:
        """Which of the sphere's pixels are among `all_pixels`."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The grid in a message."""

    @property
    @abstractmethod
    def lattice(self) -> Any:
        """The same for all maps that number the sphere's pixels alike."""

    @abstractmethod
    def dependencies(self) -> Any:
        """All that maps on it depend on, as JSON values."""

"""CAR: a rectangle of pixels in the plate carrée projection, as pixell has them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import ducc0
import numpy as np

from modemix.grids.grid import Grid
from modemix.spectra import Array

#: In pixels: how far a header's rounding may move a centre.
SLACK = 0.01
_WIDTHS, _DIRECTIONS = 32, 8


@dataclass(frozen=True)
class Car(Grid):
    """A map in the plate carrée projection. Pairs are (x, y), in a FITS header's terms.

    Scans and filters also reach the sky around it.
    """

    shape: tuple[int, int]  #: (ny, nx)
    cdelt: tuple[float, float]
    crpix: tuple[float, float]
    crval: tuple[float, float]
    #: Whether skies are averaged over each pixel, and not taken at its centre.
    averaged: bool = False
    borrowed: int | None = None
    #: Of the quadrature in latitude that takes those means. Three are good to 5e-4 at the band
    #: limit, and to 1e-5 at half of it.
    nodes: int = 3

    @classmethod
    def of_patch(
        cls,
        resolution: float,
        ra: tuple[float, float],
        dec: tuple[float, float],
        *,
        has_poles: bool,
    ) -> Self:
        """The pixels of pixell's `fullsky_geometry` that have their centres in a patch.

        `resolution` is in arcminutes, and the patch in degrees.
        """
        steps, half = round(10800 / resolution), 0.5 * (not has_poles)
        side, (start, end) = 180 / steps, ra

        def within(low: float, high: float) -> range:
            return range(math.ceil(low - 1e-9), math.floor(high + 1e-9) + 1)

        rows = within(*((end + 90) / side - half for end in dec))
        columns = within(start / side, (start + ((end - start) % 360 or 360)) / side)[-2 * steps :]
        # These are the digits that a header keeps, so that the files of any program agree.
        step = float(f"{side:.14g}")
        return cls(
            (len(rows), len(columns)),
            (-step, step),
            ((len(columns) + 1) / 2, 1 + steps / 2 - rows.start - half),
            (side * (columns.start + columns.stop - 1) / 2, 0.0),
        )

    # The sphere

    @cached_property
    def steps(self) -> int:
        """From pole to pole."""
        return round(180 / abs(self.cdelt[1]))

    @cached_property
    def columns(self) -> int:
        """The pixels of a whole ring."""
        return round(360 / abs(self.cdelt[0]))

    @cached_property
    def from_pole(self) -> float:
        """The steps from the north pole to the map's nearest row."""
        top = max(self.cdelt[1] * (y - self.crpix[1]) for y in (1, self.shape[0]))
        return float(np.radians(90 - top) / np.radians(abs(self.cdelt[1])))

    @cached_property
    def has_poles(self) -> bool:
        """Clenshaw–Curtis rings include the poles. Fejér's start half a step away."""
        return round(2 * self.from_pole) % 2 == 0

    @property
    def rings(self) -> int:
        return self.steps + self.has_poles

    @property
    def count(self) -> int:
        return self.rings * self.columns

    @cached_property
    def _west(self) -> float:
        """The longitude of the map's westernmost column, in steps."""
        ends = (self.crval[0] + self.cdelt[0] * (x - self.crpix[0]) for x in (1, self.shape[1]))
        west = min(ends) * self.columns / 360
        usual = round(2 * west) / 2
        return (usual if abs(west - usual) < SLACK else round(west, 6)) % self.columns

    @property
    def offset(self) -> float:
        """The longitude of each ring's first pixel, in steps."""
        return round(self._west % 1, 6)

    @property
    def theta(self) -> Array:
        """Each ring's colatitude, in radians."""
        theta = np.pi * (np.arange(self.rings) + 0.5 * (not self.has_poles)) / self.steps
        # The harmonics' recursion starts from the logarithm of θ.
        return np.clip(theta, 1e-15, np.pi)

    @property
    def ring_areas(self) -> Array:
        """For each ring, the weight of one of its pixels in an integral over the sphere."""
        if self.borrowed is None:
            weights = ducc0.sht.get_gridweights("CC" if self.has_poles else "F1", self.rings)
        else:
            weights = ducc0.sht.get_gridweights("CC", self.steps + 1)[self.borrowed :]
        return weights[: self.rings] / self.columns

    @property
    def band_limit(self) -> int:
        """π over the smaller step, rounded as NaMaster rounds its default lmax."""
        return int(np.pi / np.radians(min(map(abs, self.cdelt))))

    def as_in_namaster(self) -> Self:
        """NaMaster knows only Clenshaw–Curtis weights. Rounding picks a Fejér ring's neighbour."""
        south = int(self.from_pole + 0.5) - self.own_rings.start
        return self if self.has_poles else replace(self, borrowed=south)

    def with_own_areas(self) -> Self:
        return replace(self, borrowed=None)

    def angles(self, pixels: Array) -> Array:
        ring, column = np.divmod(pixels, self.columns)
        return np.stack([self.theta[ring], (column + self.offset) * 2 * np.pi / self.columns], -1)

    def pixels_at_angles(self, angles: Array) -> Array:
        """The pixel at each colatitude and longitude, (n, 2)."""
        ring = np.floor(angles[..., 0] / np.pi * self.steps + 0.5 * self.has_poles)
        column = np.floor(angles[..., 1] / (2 * np.pi) * self.columns + 0.5 - self.offset)
        return (np.minimum(ring, self.rings - 1) * self.columns + column % self.columns).astype(int)

    @property
    def highest_lmax(self) -> int:
        """The `band_limit`, before rounding takes one off it."""
        return max(self.steps, self.columns // 2)

    @property
    def pixel_side(self) -> float:
        return max(map(abs, self.cdelt))

    @property
    def ring_geometry(self) -> dict[str, Any]:
        return {
            "theta": self.theta,
            "nphi": np.full(self.rings, self.columns, dtype=np.uint64),
            "phi0": np.full(self.rings, 2 * np.pi * self.offset / self.columns),
            "ringstart": np.arange(0, self.count, self.columns, dtype=np.uint64),
        }

    def relative_areas(self, pixels: Array) -> Array:
        return (self.ring_areas * self.count / (4 * np.pi))[pixels // self.columns]

    def pixel_extent(self, theta: Array) -> tuple[Array, Array, float] | None:
        if not self.averaged:
            return None
        nodes, weights = np.polynomial.legendre.leggauss(self.nodes)
        low, high = (np.clip(theta + side * np.pi / self.steps, 0, np.pi) for side in (-0.5, 0.5))
        angles = (high + low) / 2 + np.outer(nodes, high - low) / 2
        shares = weights[:, None] * np.sin(angles)
        return angles, shares / shares.sum(axis=0), 2 * np.pi / self.columns

    def averaging(self) -> Self:
        return replace(self, averaged=True)

    def for_means(self, high: int) -> Self:
        return replace(self, averaged=True, nodes=2 + math.ceil(high / self.steps))

    def sides(self, pixels: Array) -> Array:
        width = 2 * np.pi / self.columns * np.sin(self.angles(pixels)[:, 0])
        return np.column_stack([width, 0 * width + np.pi / self.steps])[..., None] * np.eye(2)

    def window_within(self, weights: Array, lmax: int) -> Array:
        """A pixel is a rectangle that narrows toward the poles."""
        ell, sine = np.arange(lmax + 1), np.sin(self.theta)
        alike = (sine * _WIDTHS).astype(np.intp)
        direction = (np.arange(_DIRECTIONS)[:, None, None] + 0.5) * np.pi / (2 * _DIRECTIONS)
        windows = []
        for spin, mask in zip((0, 2), weights.reshape(2, self.rings, -1), strict=True):
            power = np.einsum("rc,rc->r", mask, mask) * self.ring_areas
            shares, sums = np.bincount(alike, power), np.bincount(alike, power * sine)
            widths = sums[shares > 0, None] / shares[shares > 0, None] / self.columns
            wavenumber = np.sqrt(np.maximum(ell * (ell + 1) - spin**2, 0))
            box = np.sinc(wavenumber * np.cos(direction) / (2 * self.steps))
            box = box * np.sinc(wavenumber * np.sin(direction) * widths)
            windows.append(np.average((box**2).mean(axis=0), axis=0, weights=shares[shares > 0]))
        return np.sqrt(windows)

    def fitted_alm(self, values: Array, lmax: int) -> tuple[Array, int]:
        lmax = min(lmax, self.steps - 1, (self.columns - 1) // 2)
        return ducc0.sht.analysis_2d(
            map=values.reshape(-1, self.rings, self.columns),
            lmax=lmax,
            spin=2 * (values.size // self.count - 1),
            geometry="CC" if self.has_poles else "F1",
            phi0=self.ring_geometry["phi0"][0],
        ), lmax

    @property
    def pointing_numbers(self) -> tuple[float, float, float, float]:
        return float(self.steps), float(self.columns), float(self.has_poles), float(self.offset)

    def directions(self, pixels: Array) -> Array:
        return ducc0.healpix.ang2vec(self.angles(pixels))

    def pixels_at(self, directions: Array) -> Array:
        return self.pixels_at_angles(ducc0.healpix.vec2ang(directions))

    def _around(self, pixels: Array) -> Array:
        down, east = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if x or y]).T
        ring, column = np.divmod(pixels[:, None], self.columns)
        around = (ring + down) * self.columns + (column + east) % self.columns
        return np.where(around < self.count, around, -1)

    def coarsened(self, nside: int) -> Self:
        if self.steps <= (steps := 3 * nside):
            return self
        step = 180 / steps
        return type(self)((steps, 2 * steps), (step, -step), (1, (steps + 1) / 2), (0, 0))

    def _within(self, cells: Array, coarse: Self) -> Array:
        rows = coarse.pixels_at_angles(self.angles(np.arange(self.rings) * self.columns))
        columns = coarse.pixels_at_angles(self.angles(np.arange(self.columns))) % coarse.columns
        near = np.isin(np.arange(coarse.count), cells).reshape(coarse.rings, -1)
        return np.flatnonzero(near[rows // coarse.columns][:, columns])

    # The map

    @property
    def map_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def in_map(self) -> Array:
        inside = np.zeros(self.count, dtype=bool)
        inside[self.numbers] = True
        return inside

    def as_stored(self, values: Array) -> Array:
        return values[..., self.numbers]

    @property
    def own_rings(self) -> slice:
        """Those that the map has rows on."""
        first = round(self.from_pole - 0.5 * (not self.has_poles))
        return slice(first, first + self.shape[0])

    @property
    def numbers(self) -> Array:
        """(ny, nx): the number of each pixel of the map."""
        rings = np.arange(self.rings)[self.own_rings][:: -1 if self.cdelt[1] > 0 else 1]
        along = np.arange(self.shape[1])[:: -1 if self.cdelt[0] < 0 else 1]
        return rings[:, None] * self.columns + (int(self._west) + along) % self.columns

    def places(self, pixels: Array) -> Array:
        """Where some of the map's pixels lie in its flattened array."""
        (ny, nx), (ring, column) = self.shape, np.divmod(pixels, self.columns)
        y, x = ring - self.own_rings.start, (column - int(self._west)) % self.columns
        y, x = ny - 1 - y if self.cdelt[1] > 0 else y, nx - 1 - x if self.cdelt[0] < 0 else x
        return np.ravel_multi_index((y, x), self.shape)

    @property
    def lattice(self) -> tuple[int, int, bool, float]:
        return self.steps, self.columns, self.has_poles, round(self.offset, 2)

    def dependencies(self) -> list[Any]:
        """All that maps on it depend on, wherever a header puts its reference pixel."""
        rows, rising = [self.own_rings.start, *self.shape], [step > 0 for step in self.cdelt]
        return ["CAR", *self.lattice[:3], *rows, round(self._west, 6), *rising, self.band_limit]

    @property
    def description(self) -> str:
        return str(self)

    def __str__(self) -> str:
        (ny, nx), across, up = self.shape, 360 / self.columns, 180 / self.steps
        sides = " × ".join(dict.fromkeys(f"{60 * side:.4g}′" for side in (up, across)))
        north, west = 90 - self.from_pole * up, (self._west * across + 180) % 360 - 180
        return (
            f"CAR with {'Clenshaw–Curtis' if self.has_poles else 'Fejér'} rings, {ny} × {nx} "
            f"pixels of {sides}, longitude {west:.6g}° to {west + (nx - 1) * across:.6g}°, "
            f"latitude {round(north - (ny - 1) * up, 6):.6g}° to {round(north, 6):.6g}°"
        )

"""HEALPix, in RING order."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import ducc0
import numpy as np

from modemix.grids.grid import Grid
from modemix.moved import formerly
from modemix.spectra import Array

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


class Healpix(int, Grid):
    """It is also its nside, which is how configs, files and users' code name it."""

    @classmethod
    def with_pixels(cls, count: int) -> Self:
        """The grid of a sphere of `count` pixels."""
        return cls(round((count / 12) ** 0.5))

    def _base(self, ordering: str = "RING") -> Any:
        return ducc0.healpix.Healpix_Base(int(self), ordering)

    @property
    def nside(self) -> int:
        return int(self)

    @property
    def count(self) -> int:
        return 12 * self**2

    @property
    def band_limit(self) -> int:
        return 3 * self - 1

    @property
    def pixel_side(self) -> float:
        return float(np.degrees(np.sqrt(4 * np.pi / self.count)))

    @property
    def ring_geometry(self) -> dict[str, Any]:
        return dict(self._base().sht_info())

    @property
    def ring_areas(self) -> Array:
        return np.full(4 * self - 1, 4 * np.pi / self.count)

    def relative_areas(self, pixels: Array) -> Array:
        return np.ones(len(pixels))

    def fitted_alm(self, values: Array, lmax: int) -> tuple[Array, int]:
        # Pixels that are far finer than the multipoles need next to no iterations.
        maps, steps = np.atleast_2d(values), 3 if self > 2 * lmax else 30
        return ducc0.sht.pseudo_analysis(
            map=maps,
            lmax=lmax,
            spin=2 * (len(maps) - 1),
            maxiter=steps,
            epsilon=1e-8,
            **self.ring_geometry,
        )[0], lmax

    @property
    def pointing_numbers(self) -> tuple[float, float, float, float]:
        return float(self), 0.0, 0.0, 0.0

    def directions(self, pixels: Array) -> Array:
        return self._base().pix2vec(pixels)

    def angles(self, pixels: Array) -> Array:
        return self._base().pix2ang(pixels)

    def pixels_at(self, directions: Array) -> Array:
        return self._base().vec2pix(directions)

    def _around(self, pixels: Array) -> Array:
        return self._base().neighbors(pixels)

    def for_means(self, high: int) -> "Healpix":
        """The isotropic window of its smaller pixels does the rest, to 2% in aliased power."""
        factor = max(min(4, math.ceil(4 * high / (3 * self))), math.ceil(high / (2 * self)))
        return Healpix(factor * self)

    def subpixels(self, pixels: Array, fine: Grid) -> Array:
        assert isinstance(fine, Healpix)
        factor = fine // self
        within = np.array([(x, y, 0) for x, y in np.ndindex(factor, factor)])
        places = self._base().pix2xyf(pixels)[:, None] * [factor, factor, 1] + within
        return np.asarray(fine._base().xyf2pix(places))

    def sides(self, pixels: Array) -> Array:
        """Diamonds about the equator. Toward a pole they lean, by their place in its quadrant."""
        theta, phi = self.angles(pixels).T
        height = np.abs(np.cos(theta))
        in_cap = height > 2 / 3
        width = np.pi / 2 * np.sin(theta) / (self * np.where(in_cap, np.sqrt(3 * (1 - height)), 1))
        lean, drop = np.where(in_cap, phi / (np.pi / 2) % 1, 0.5), 4 * np.pi / self.count / width
        return np.array([[-lean * width, drop], [(1 - lean) * width, drop]]).transpose(2, 0, 1)

    def coarsened(self, nside: int) -> Self:
        return type(self)(min(int(self), nside))

    def _within(self, cells: Array, coarse: Self) -> Array:
        children = (self // coarse) ** 2
        nested = coarse._base().ring2nest(cells)[:, None] * children + np.arange(children)
        return np.sort(self._base("NEST").nest2ring(nested.ravel()))

    @property
    def map_shape(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def own_rings(self) -> slice:
        return slice(None)

    def as_stored(self, values: Array) -> Array:
        return values

    def places(self, pixels: Array) -> Array:
        return pixels

    @property
    def in_map(self) -> Array:
        return np.ones(self.count, dtype=bool)

    @property
    def description(self) -> str:
        return f"nside {self}"

    @property
    def lattice(self) -> int:
        return int(self)

    def dependencies(self) -> int:
        return int(self)


def as_grid(grid: Grid | int) -> Grid:
    """A grid, where a plain nside may stand for HEALPix."""
    return grid if isinstance(grid, Grid) else Healpix(grid)


def takes_nside(target: _Callable) -> _Callable:
    """Let the argument `grid` of a function or class be a plain nside, and be named `nside`."""
    function: Any = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    place = list(inspect.signature(function).parameters).index("grid")

    @functools.wraps(function)
    def converting(*given: Any, **named: Any) -> Any:
        if len(given) > place:
            given = (*given[:place], as_grid(given[place]), *given[place + 1 :])
        elif "grid" in named:
            named["grid"] = as_grid(named["grid"])
        return function(*given, **named)

    if isinstance(target, type):
        target.__init__ = converting  # type: ignore[misc]
        return formerly(grid="nside")(target)
    return formerly(grid="nside")(converting)  # type: ignore[return-value]

"""HEALPix, in RING order."""

import functools
import inspect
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
        return ducc0.sht.pseudo_analysis(
            map=values[None], lmax=lmax, spin=0, maxiter=30, epsilon=1e-8, **self.ring_geometry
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

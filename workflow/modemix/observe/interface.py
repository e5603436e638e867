"""What every observer takes and returns.

Batches of maps are float32 arrays laid out [pixel, stokes, map], on a sorted list of pixels, in
the COSMO convention. Pixels are numbered as `Grid` says: on HEALPix, in RING order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Protocol, TypeAlias

import numpy as np

from modemix.grids import Grid, Healpix, as_grid, takes_nside
from modemix.spectra import Array

CHUNK_BYTES = 256 * 2**20


class Skies(Protocol):
    """A batch of input skies, with the receiver's beam, that are made on demand."""

    @property
    def grid(self) -> Grid: ...

    @property
    def names(self) -> Sequence[str]:
        """One name per sky, safe in a file name, and the same however work is cut into jobs."""

    def render(self, pixels: Array, which: slice) -> Array:
        """The skies `which`, on `pixels`: a new array (len(pixels), 3, n).

        Threads may call it at the same time, for different pixels.
        """


class Observer(Protocol):
    """One receiver's linear map from a sky to the map that the experiment would make of it."""

    def observe(self, skies: Skies, pixels: Array) -> Array:
        """The observed maps on `pixels`: (len(pixels), 3, len(skies.names)), 0 where unseen."""


#: The name of one split of the data.
Split: TypeAlias = int | str


@dataclass(frozen=True)
class Part:
    """Some of an experiment's data: a split, a sample of 1/`thin` of all, or a sample of a split.

    A `key` fixes a sample. Of the samples of all the data, the two `side`s share no sweep. In one
    that `shares_flags`, the detectors of a pair all take the first one's.
    """

    split: Split | None = None
    thin: int = 1
    key: tuple[int, ...] = ()
    side: int = 0
    shares_flags: bool = False


@dataclass(frozen=True)
class Observed:
    """Maps (pixels, 3, n) from one part of the data.

    With a `normal`, N (pixels, 3, 3), they are still to be divided by it. A part is sparse, so a
    band's receivers are summed before any pixel is dropped.
    """

    pixels: Array
    maps: Array
    normal: Array | None = None

    def slabs(self) -> list[Array]:
        return [self.maps]


class PartsObserver(Protocol):
    """Makes several maps of each sky, from different parts of the data."""

    def observe(
        self, parts: Sequence[Part], skies: Skies, pixels: Array | None
    ) -> Iterator[Observed]:
        """For each part, its maps on `pixels`, or with None on all that it sees."""

    def takes_small_batches(self) -> bool:
        """Whether several calls with a few maps cost no more than one call with all."""


def with_data(pixels: Array, maps: Array) -> tuple[Array, Array]:
    """The pixels where any of the maps (pixels, 3, n) is not zero, and the maps there."""
    seen = np.asarray(maps[:, :, 0].any(axis=1))
    seen[~seen] = maps[~seen].any(axis=(1, 2))
    rows = slice(None) if seen.all() else seen
    return pixels[rows], maps[rows]


@dataclass(frozen=True)
class MapSkies:
    """Skies given as whole maps, of shape (n, 3, npix)."""

    maps: Array
    label: str = "sky"
    car: Grid | None = None  #: their grid, unless it is HEALPix

    @property
    def grid(self) -> Grid:
        return self.car or self.nside

    @property
    def nside(self) -> Healpix:
        return Healpix.with_pixels(self.maps.shape[-1])

    @property
    def names(self) -> list[str]:
        return [f"{self.label}{index}" for index in range(len(self.maps))]

    def render(self, pixels: Array, which: slice) -> Array:
        return np.ascontiguousarray(self.maps[which][:, :, pixels].T, dtype=np.float32)


class Identity:
    """No re-observation: the beam and the mask alone mix the multipoles."""

    def observe(self, skies: Skies, pixels: Array) -> Array:
        return skies.render(pixels, slice(None))


def chunks(count: int, npixels: int) -> Iterator[slice]:
    """Cut `count` maps of `npixels` pixels into runs that fit in `CHUNK_BYTES`."""
    step = max(1, CHUNK_BYTES // (12 * npixels))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


@takes_nside
def all_pixels(grid: Grid) -> Array:
    """The sorted pixels of a whole map."""
    return grid.all_pixels


def grid_of(skies: Skies) -> Grid:
    """Skies that were written for version 0.1.0 have only an nside."""
    return as_grid(getattr(skies, "grid", None) or skies.nside)  # type: ignore[attr-defined]


@dataclass(frozen=True)
class InRegion:
    """Skies whose `whole_maps` are drawn only on the sorted pixels of a `region`."""

    skies: Skies
    region: Array

    @property
    def grid(self) -> Grid:
        return grid_of(self.skies)

    @property
    def names(self) -> Sequence[str]:
        return self.skies.names

    def render(self, pixels: Array, which: slice) -> Array:
        return self.skies.render(pixels, which)


class DrawnOnce:
    """Skies that several observers ask for in the same way. So much of them is kept as fits."""

    def __init__(self, skies: Skies) -> None:
        self._skies, self.grid, self.names = skies, grid_of(skies), skies.names
        self._kept: list[tuple[Array, slice, Array]] = []

    def render(self, pixels: Array, which: slice) -> Array:
        for known, some, maps in self._kept:
            if some == which and np.array_equal(known, pixels):
                return maps.copy()
        maps = self._skies.render(pixels, which)
        if maps.nbytes + sum(one.nbytes for *_, one in self._kept) <= CHUNK_BYTES:
            self._kept.append((pixels, which, maps.copy()))
        return maps


@dataclass(frozen=True)
class ReadingRegion:
    """An `observer` of whole maps, which are zero outside a `region`."""

    observer: Observer
    region: Array

    def observe(self, skies: Skies, pixels: Array) -> Array:
        return self.observer.observe(InRegion(skies, self.region), pixels)


def whole_maps(skies: Skies) -> Iterator[tuple[slice, Array]]:
    """The skies as float64 arrays (n, 3, npix), or (n, 3, ny, nx) on CAR, a few at a time."""
    grid = grid_of(skies)
    pixels, size = skies.region if isinstance(skies, InRegion) else grid.all_pixels, grid.map_size
    places = slice(None) if len(pixels) == size and grid.nside else grid.places(pixels)
    for which in chunks(len(skies.names), 3 * len(pixels)):
        drawn = skies.render(pixels, which).T
        for some in chunks(len(drawn), 3 * size):
            maps = np.zeros((len(drawn[some]), 3, size))
            for whole, own in zip(maps.reshape(-1, size), chain(*drawn[some]), strict=True):
                whole[places] = own
            place = slice(which.start + some.start, which.start + some.stop)
            yield place, maps.reshape(len(maps), 3, *grid.map_shape)
            del maps, whole

"""An affine pipeline, such as one that subtracts a template of the data, made linear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.grids.pixels import select
from modemix.observe.interface import Observed, Observer, Skies, with_data
from modemix.spectra import Array

EMPTY = "empty"


@takes_nside
@dataclass(frozen=True)
class EmptySky:
    grid: Grid

    @property
    def names(self) -> list[str]:
        return [EMPTY]

    def render(self, pixels: Array, which: slice) -> Array:
        return np.zeros((len(pixels), 3, len(self.names[which])), dtype=np.float32)


def map_of_nothing(observer: Observer, grid: Grid) -> Observed:
    pixels = grid.all_pixels
    return Observed(*with_data(pixels, observer.observe(EmptySky(grid), pixels)))


@dataclass(frozen=True)
class LessEmpty:
    """An observer's maps, less the one that it makes of an `empty` sky."""

    observer: Observer
    empty: Callable[[], Observed]

    def observe(self, skies: Skies, pixels: Array) -> Array:
        empty = self.empty()
        return self.observer.observe(skies, pixels) - select(empty.pixels, empty.maps, pixels)

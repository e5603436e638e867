"""A slow pipeline's maps, saved one by one, so that a job that is cut short loses only one."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modemix.grids import Grid
from modemix.observe.interface import Observer, Skies
from modemix.runner.store import Stored, fault, write_arrays
from modemix.spectra import Array


@dataclass(frozen=True)
class _OneSky:
    skies: Skies
    index: int

    @property
    def grid(self) -> Grid:
        return self.skies.grid

    @property
    def names(self) -> list[str]:
        return [self.skies.names[self.index]]

    def render(self, pixels: Array, which: slice) -> Array:
        return self.skies.render(pixels, slice(self.index, self.index + 1))[:, :, which]


class KeptMaps:
    """An observer for a job that asks for the same skies in the same order at each attempt."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        #: What each map so far took, in this attempt or an earlier one.
        self.seconds: list[float] = []

    def of(self, observer: Observer) -> "KeptMaps":
        self._observer = observer
        return self

    def _map(self, sky: _OneSky, pixels: Array) -> Array:
        path = self._folder / f"map{len(self.seconds)}.npz"
        if not path.exists() or fault(path) or not np.array_equal(Stored(path)["pixels"], pixels):
            start, maps = time.perf_counter(), self._observer.observe(sky, pixels)
            seconds = np.array([time.perf_counter() - start])
            write_arrays(path, {"pixels": pixels, "maps": maps, "seconds": seconds}.items())
        self.seconds.append(float(Stored(path)["seconds"][0]))
        return Stored(path)["maps"]

    def observe(self, skies: Skies, pixels: Array) -> Array:
        each = (self._map(_OneSky(skies, index), pixels) for index in range(len(skies.names)))
        return np.concatenate([*each], axis=2)

    def remove(self) -> None:
        for path in self._folder.glob("map*.npz"):
            path.unlink()

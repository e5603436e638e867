"""The common mode: at each sample, the plain mean of the detectors that are not flagged."""

import numpy as np

from modemix.native.compiled import compiled
from modemix.native.vectors import LANES, add_scaled, item, load, store
from modemix.observe.timestream.filters.stretch import Gathering, Operation, Stretch
from modemix.spectra import Array


@compiled("void(f4[:, :, ::1], u1[::1], f4[:, :, ::1])")
def _add_unflagged(signal: Array, flags: Array, total: Array) -> None:
    for tile in range(len(signal)):
        for i in range(len(flags)):
            if not item(flags, i):
                at = (tile * len(flags) + i) * LANES
                store(total, at, add_scaled(load(total, at, LANES), 1.0, load(signal, at, LANES)))


class MeanOfDetectors(Gathering):
    """Pseudo-detectors have one mean for each of I, Q and U."""

    def __init__(self, stretch: Stretch, chosen: Array) -> None:
        super().__init__(stretch, chosen)
        stokes = stretch.block.detectors.stokes
        self._kinds = np.zeros(len(chosen), dtype=int) if stokes is None else stokes
        self._hits = {kind: np.zeros(stretch.length, np.float32) for kind in self._kinds[chosen]}
        for row in np.flatnonzero(chosen & stretch.witnesses).tolist():
            self._hits[self._kinds[row]] += ~stretch.flags(row)
        self.held = len(self._hits)

    def begin(self, tiles: int) -> None:
        shape = tiles, self.stretch.length, LANES
        self._means = {kind: np.zeros(shape, np.float32) for kind in self._hits}

    def collect(self, row: int) -> Operation:
        total, flags = self._means[self._kinds[row]], self.stretch.flags(row).view(np.uint8)
        return lambda signal, tiles: _add_unflagged(signal, flags, total[tiles])

    def finish(self) -> None:
        for kind, total in self._means.items():
            total /= np.maximum(self._hits[kind], 1)[:, None]

    def on_row(self, row: int) -> Operation:
        mean = self._means[self._kinds[row]]

        def remove(signal: Array, tiles: slice) -> None:
            signal -= mean[tiles]

        return remove

"""A high-pass on the discrete Fourier transform of a whole observation.

Only the slow modes change. They are found on a coarse grid, which costs the same for any number of
samples, and is exact to 1e-6.
"""

import ducc0
import numpy as np

from modemix.native.vectors import LANES
from modemix.observe.timestream.filters.coarse import Spreading
from modemix.observe.timestream.filters.fit_kernel import cut_at_changes, project, subtract
from modemix.observe.timestream.filters.gaps import bridge
from modemix.observe.timestream.filters.stretch import Operation
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.observe.timestream.scans.scan import ranges_of
from modemix.spectra import Array

#: Points of the grid in a period of the fastest mode that changes.
_POINTS = 8


class SlowModes:
    """Removes them from so many `samples`, which are padded with zeros to `n`.

    `frequency` and `width` are in cycles per sample.
    """

    def __init__(self, samples: int, n: int, frequency: float, width: float) -> None:
        # A mode that lies on a sharp edge, but for the rounding of the times, passes.
        modes = np.arange(max(1, np.ceil((frequency + width / 2) * n - 1e-4)))
        removed = np.ones(len(modes))
        if width:
            removed = 0.5 - 0.5 * np.sin(np.pi * np.maximum((modes / n - frequency) / width, -0.5))
        self._size = size = ducc0.fft.good_size(_POINTS * len(modes), True)
        self.spreading = spreading = Spreading(samples, n, size, _POINTS)
        self._basis, self._pieces = spreading.weights[None], cut_at_changes(spreading.cells)
        self._gain = np.zeros((size // 2 + 1, 1))
        self._gain[: len(modes), 0] = removed / spreading.transform(modes) ** 2 / n
        self._none = np.zeros(samples, dtype=bool)

    def spread(self, signal: Array) -> Array:
        """Onto the grid, [tile, point, lane]. Its last few points are its first again."""
        grid = np.zeros((len(signal), self._size + TEMPLATES, LANES))
        project(signal, self._none, self._pieces, self._basis, grid)
        return grid

    def slow(self, grid: Array) -> Array:
        """Turn a `spread` signal into the amplitudes of the kernels that make its slow part."""
        size = self._size
        grid[:, :TEMPLATES] += grid[:, size:]
        modes = ducc0.fft.r2c(grid[:, :size], axes=(1,))
        modes *= self._gain
        ducc0.fft.c2r(modes, axes=(1,), lastsize=size, forward=False, out=grid[:, :size])
        grid[:, size:] = grid[:, :TEMPLATES]
        return grid

    def on_flags(self, flags: Array) -> Operation:
        gaps = ranges_of(flags)

        def apply(signal: Array, tiles: slice) -> None:
            bridge(signal, gaps)
            subtract(signal, self._pieces, self._basis, self.slow(self.spread(signal)))

        return apply

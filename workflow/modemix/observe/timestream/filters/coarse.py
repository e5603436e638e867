"""Filters that pass only slow Fourier modes, done on a coarse grid as in a non-uniform FFT.

The samples are spread onto the grid with a smooth kernel, whose transform is then divided out.
"""

import numpy as np

from modemix.native.compiled import compiled
from modemix.native.fourier import Convolution, fast_size, room
from modemix.native.vectors import LANES, add_scaled, item, load, store, zeros_like
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.spectra import Array

_REACH = TEMPLATES / 2
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(40)
#: Points of a `CoarseConvolution`'s grid in a period of its fastest mode. It is exact to 1e-5.
_POINTS = 4


class Spreading:
    """From the first `samples` of a period `n` to a grid of `size`, with `points` in a mode's."""

    def __init__(self, samples: int, n: int, size: int, points: int) -> None:
        self._size, self._sharpness = size, 0.97 * np.pi * TEMPLATES * (1 - 1 / points)
        #: Each sample's first point of the grid, and its weights for that one and the next ones.
        self.cells, within = np.divmod(np.arange(samples) * size, n)
        offsets = np.arange(TEMPLATES) - (_REACH - 1) - within[:, None] / n
        self.weights = self._kernel(offsets / _REACH).astype(np.float32)

    def _kernel(self, x: Array) -> Array:
        """The exponential of a semicircle, on −1 ≤ x ≤ 1."""
        return np.exp(self._sharpness * (np.sqrt(1 - x * x) - 1))

    def transform(self, modes: Array) -> Array:
        """That of the kernel."""
        waves = np.cos(2 * np.pi * _REACH * np.outer(modes / self._size, _NODES))
        return _REACH * waves @ (_NODE_WEIGHTS * self._kernel(_NODES))


@compiled("void(f4[:, ::1], f4[::1], i8[::1], f4[:, ::1], f4[:, ::1])")
def _spread(series: Array, factor: Array, cells: Array, weights: Array, grid: Array) -> None:
    """The `cells` start at 0, and rise by at most 1."""
    zero = c0 = c1 = c2 = c3 = c4 = c5 = zeros_like(load(series, 0, LANES))
    cell = 0
    for i in range(len(series)):
        if item(cells, i) > cell:
            store(grid, cell * LANES, c0)
            c0, c1, c2, c3, c4, c5, cell = c1, c2, c3, c4, c5, zero, cell + 1
        scale = item(factor, i) if len(factor) else np.float32(1)
        x, at = add_scaled(zero, scale, load(series, i * LANES, LANES)), i * TEMPLATES
        c0, c1 = add_scaled(c0, item(weights, at), x), add_scaled(c1, item(weights, at + 1), x)
        c2, c3 = add_scaled(c2, item(weights, at + 2), x), add_scaled(c3, item(weights, at + 3), x)
        c4, c5 = add_scaled(c4, item(weights, at + 4), x), add_scaled(c5, item(weights, at + 5), x)
    for point, total in enumerate((c0, c1, c2, c3, c4, c5)):
        store(grid, (cell + point) * LANES, total)


@compiled("void(f4[:, ::1], i8, i8[::1], f4[:, ::1], f4[:, ::1])")
def _interpolate(grid: Array, step: int, cells: Array, weights: Array, series: Array) -> None:
    zero = zeros_like(load(grid, 0, LANES))
    for i in range(len(series)):
        total, cell = zero, item(cells, i * step)
        for point in range(TEMPLATES):
            weight = item(weights, i * step * TEMPLATES + point)
            total = add_scaled(total, weight, load(grid, (cell + point) * LANES, LANES))
        store(series, i * LANES, total)


class CoarseConvolution:
    """As a `Convolution` of so many `samples`, for gains that vanish from the mode `stop` on."""

    def __init__(self, samples: int, size: int, decimate: int, stop: int) -> None:
        self._size, self._decimate, self._stop = size, decimate, stop
        self._grid = Convolution(fast_size(_POINTS * stop + TEMPLATES))
        self._spreading = Spreading(samples, size, self._grid.size, _POINTS)

    @staticmethod
    def is_faster(size: int, stop: int) -> bool:
        return 2 * (_POINTS * stop + TEMPLATES) < size

    def gain(self, response: Array) -> Array:
        own, stop = np.zeros(self._grid.size // 2 + 1), self._stop
        own[:stop] = response[:stop] / self._spreading.transform(np.arange(stop)) ** 2
        return self._grid.gain(own * self._grid.size / self._size)

    def modes(self, series: Array, factor: Array | None = None) -> Array:
        size, spreading = self._grid.size, self._spreading
        grids = np.zeros((len(series), size + TEMPLATES, LANES), np.float32)
        factor = np.empty(0, np.float32) if factor is None else factor
        for given, grid in zip(series, grids, strict=True):
            _spread(given, factor, spreading.cells, spreading.weights, grid)
        grids[:, :TEMPLATES] += grids[:, size:]
        return self._grid.modes(grids[:, :size])

    def filtered(self, modes: Array, gain: Array, length: int, *, decimated: bool = False) -> Array:
        grids = self._grid.filtered(modes, gain, self._grid.size)
        grids = np.concatenate([grids, grids[:, :TEMPLATES]], axis=1)
        series, spreading = room(len(modes), length), self._spreading
        step = self._decimate if decimated else 1
        for grid, out in zip(grids, series, strict=True):
            _interpolate(grid, step, spreading.cells, spreading.weights, out)
        return series

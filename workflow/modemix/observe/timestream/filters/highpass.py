"""A high-pass on the discrete Fourier transform of a whole observation.

Only the slow modes change. They are found as in a non-uniform FFT: the samples are spread onto a
coarse grid with a smooth kernel, whose transform is then divided out. That costs the same for any
number of samples, and is exact to 1e-6.
"""

import ducc0
import numpy as np

from modemix.native.vectors import LANES
from modemix.observe.timestream.filters.fit_kernel import cut_at_changes, project, subtract
from modemix.observe.timestream.filters.gaps import bridge, gaps_of
from modemix.observe.timestream.filters.stretch import Operation, OwnFlagsStep, Stretch
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.spectra import Array

#: Points of the grid in a period of the fastest mode that changes.
_POINTS = 8
_REACH = TEMPLATES / 2
_SHARPNESS = 0.97 * np.pi * TEMPLATES * (1 - 1 / _POINTS)
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(40)


def _kernel(x: Array) -> Array:
    """The exponential of a semicircle, on −1 ≤ x ≤ 1."""
    return np.exp(_SHARPNESS * (np.sqrt(1 - x * x) - 1))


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
        cells, within = np.divmod(np.arange(samples) * size, n)
        offsets = np.arange(TEMPLATES) - (_REACH - 1) - within[:, None] / n
        self._basis = _kernel(offsets / _REACH).astype(np.float32)[None]
        self._pieces = cut_at_changes(cells)
        waves = np.cos(2 * np.pi * _REACH * np.outer(modes / size, _NODES))
        transform = _REACH * waves @ (_NODE_WEIGHTS * _kernel(_NODES))
        self._gain = np.zeros((size // 2 + 1, 1))
        self._gain[: len(modes), 0] = removed / transform**2 / n
        self._none = np.zeros(samples, dtype=bool)

    def __call__(self, signal: Array) -> None:
        size = self._size
        grid = np.zeros((len(signal), size + TEMPLATES, LANES))
        project(signal, self._none, self._pieces, self._basis, grid)
        grid[:, :TEMPLATES] += grid[:, size:]
        modes = ducc0.fft.r2c(grid[:, :size], axes=(1,))
        modes *= self._gain
        ducc0.fft.c2r(modes, axes=(1,), lastsize=size, forward=False, out=grid[:, :size])
        grid[:, size:] = grid[:, :TEMPLATES]
        subtract(signal, self._pieces, self._basis, grid)


class HighPassed(OwnFlagsStep):
    def __init__(self, stretch: Stretch, chosen: Array, slow_modes: SlowModes) -> None:
        super().__init__(stretch, chosen)
        self._remove = slow_modes

    def on_flags(self, flags: Array) -> Operation:
        gaps = gaps_of(flags)

        def remove(signal: Array, tiles: slice) -> None:
            bridge(signal, gaps)
            self._remove(signal)

        return remove

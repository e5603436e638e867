"""Any gain on the discrete Fourier transform of a whole observation, padded with zeros."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from modemix.native.fourier import Convolution, fast_size
from modemix.observe.timestream.filters.gaps import bridge
from modemix.observe.timestream.filters.stretch import Operation, RowStep, Stretch, leave
from modemix.observe.timestream.scans.scan import ranges_of
from modemix.spectra import Array


def frequencies(stretch: Stretch, name: str) -> Array:
    """Those in Hz at which the filter of this `name` takes its gain."""
    return np.fft.rfftfreq(fast_size(stretch.length), 1 / stretch.sample_rate(name))


def inverse_noise(frequency: Array, knee: float, slope: float) -> Array:
    """White noise over noise whose power is ∝ 1 + (knee / f)^slope."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 + np.exp(np.float32(slope) * np.log(knee / frequency, dtype=np.float32)))


class Gain(RowStep):
    """Row i has the gain `response(*numbers[i])`, at the `frequencies`."""

    def __init__(
        self, stretch: Stretch, chosen: Array, response: Callable[..., Array], numbers: Array
    ) -> None:
        super().__init__(stretch, chosen)
        self._convolution = convolution = Convolution(fast_size(stretch.length))
        self._gain = lru_cache(1)(lambda *own: convolution.gain(response(*own)))
        self._numbers = numbers

    def on_row(self, row: int) -> Operation:
        if (flags := self.stretch.flags(row)).all():
            return leave
        gaps, gain, convolution = (
            ranges_of(flags),
            self._gain(*self._numbers[row]),
            self._convolution,
        )

        def apply(signal: Array, tiles: slice) -> None:
            bridge(signal, gaps)
            convolution.apply(signal, gain)

        return apply

"""Demodulation of a spinning plate's signal into I, Q and U, with TOAST's or sotodlib's filters.

I is the timestream's low frequencies. Q and U are those of its band around four times the plate's
frequency, once that is multiplied by the carriers with which they were modulated.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.grids import Healpix
from modemix.native.fourier import Convolution, fast_size
from modemix.observe.timestream.filters.coarse import CoarseConvolution
from modemix.observe.timestream.filters.stretch import Passage, PreparedFilter, Stretch
from modemix.observe.timestream.pointing import boresight_frame, point
from modemix.observe.timestream.scans.scan import flag_sets, pseudo_detectors, roll
from modemix.spectra import Array

#: A filter is at least so many periods of its lowest edge long.
_PERIODS = 10
#: In turns per sample. A slower plate is stepped, or at rest.
_SLOWEST = 1e-5


def _length(edge: float) -> int:
    return 2 ** math.ceil(math.log2(_PERIODS / edge)) - 1


def _turns_per_sample(stretch: Stretch, lowpass: float) -> float:
    if stretch.block.detectors.stokes is not None:
        raise InputError(
            "observer.filters: the timestreams are demodulated already. Remove demodulate."
        )
    rate = stretch.sample_rate("demodulate")
    steps = np.diff(stretch.plate)[stretch.pointed[1:] & stretch.pointed[:-1]] / (2 * np.pi)
    steps -= np.round(steps)
    if not len(steps) or abs(np.median(steps)) < _SLOWEST:
        raise InputError(
            "observer.filters: demodulate needs a spinning plate, but the dataset plate is missing "
            "or at rest. Write the plate's angle into the pointing file, or remove the filter."
        )
    if (spin := abs(float(steps.mean()))) * (4 + lowpass) >= 0.5:
        raise InputError(
            f"observer.filters: demodulate needs the band up to {(4 + lowpass) * spin * rate:.3g} "
            f"Hz, which samples at {rate:.3g} Hz do not hold. Sample faster, or lower its lowpass."
        )
    return spin


def _below(frequency: Array, edge: float, width: float) -> Array:
    return 0.5 - 0.5 * np.sin(np.pi * np.clip((frequency - edge) / width, -0.5, 0.5))


class Demodulation(PreparedFilter):
    """`lowpass` is in units of the plate's frequency. One sample in `decimate` is kept.

    The filters' edges are sin² of a `width` in Hz, or with None those of TOAST's FIR filters.
    """

    def __init__(
        self, stretch: Stretch, lowpass: float, decimate: int, width: float | None, *, on_sky: bool
    ) -> None:
        block, n = stretch.block, stretch.length
        super().__init__(stretch)
        spin = _turns_per_sample(stretch, lowpass)
        self._edge, self._band = lowpass * spin, ((4 - lowpass) * spin, (4 + lowpass) * spin)
        self._decimate, self._on_sky = decimate, on_sky
        self._width = width and width / stretch.sample_rate("demodulate")
        kept, reach = np.arange(0, n, decimate), 0 if width else _length(self._edge)
        ends = (kept < reach) | (kept >= n - reach)
        fields: dict[str, Any] = {
            **{name: own[:, ::decimate] | ends for name, (own,) in flag_sets(block).items()},
            **{name: vars(block)[name][kept] for name in ("boresight", "plate", "azimuth", "time")},
        }
        fewer = replace(block, sweeps=-(-stretch.sweeps // decimate), **fields)
        fewer = pseudo_detectors(fewer, on_sky=on_sky)
        self.after = Stretch(fewer, throughout=stretch.throughout, streams=3)
        # With so much padding an FIR filter does not wrap, and decimation is a sum of aliases.
        self._size = decimate * fast_size(-(-(n + reach) // decimate))

    def _responses(self) -> tuple[Array, Array]:
        """Of the low-pass and of the band-pass, at the frequencies of a real FFT."""
        if self._width:
            # sotodlib takes n samples to last n − 1 steps, which decides how much T leaks in.
            frequency = np.fft.rfftfreq(self._size, 1 - 1 / self.stretch.length)
            low, start, stop = (
                _below(frequency, edge, self._width) for edge in (self._edge, *self._band)
            )
            return low, (1 - start) * stop
        from scipy.signal import firwin

        def response(taps: Array) -> Array:
            centred = np.roll(np.pad(taps, (0, self._size - len(taps))), -(len(taps) // 2))
            return np.fft.rfft(centred).real

        band = firwin(_length(self._band[0]), self._band, pass_zero=False, fs=1)
        return response(firwin(_length(self._edge), self._edge, fs=1)), response(band)

    def _convolution(self, response: Array) -> Convolution | CoarseConvolution:
        stop = int(np.flatnonzero(response).max(initial=0)) + 1
        if CoarseConvolution.is_faster(self._size, stop):
            return CoarseConvolution(self.stretch.length, self._size, self._decimate, stop)
        return Convolution(self._size, self._decimate)

    @cached_property
    def _filters(self) -> tuple[Any, ...]:
        """A convolution with its low-pass and band-pass, and then one with its low-pass alone."""
        low, band = self._responses()
        wide, narrow = self._convolution(np.abs(low) + np.abs(band)), self._convolution(low)
        return wide, wide.gain(low), wide.gain(band), narrow, narrow.gain(low)

    @cached_property
    def _frame(self) -> Array:
        return boresight_frame(self.stretch.block, 0, self.stretch.length)

    def _carriers(self, detector: int) -> Array:
        """Twice the weights of Q and of U, (2, samples)."""
        stretch, plane = self.stretch, self.stretch.block.detectors
        if self._on_sky:
            quat = plane.quats[detector] / np.linalg.norm(plane.quats[detector])
            pixel, weights = np.empty(stretch.length, np.int32), np.empty((2, stretch.length))
            point(Healpix(1), self._frame, quat, plane.angle[detector], 1.0, pixel, *weights)
        else:
            turn = 2 * (plane.angle[detector] + roll(plane.quats[detector]))
            cos, sin = np.cos(turn), np.sin(turn)
            weights = np.array([[cos, -sin], [sin, cos]]) @ self._frame[4:]
        return np.where(stretch.pointed, 2 * weights, 0).astype(np.float32)

    def on_detector(self, detector: int) -> Passage:
        carriers, (wide, intensity, band, narrow, low) = self._carriers(detector), self._filters
        unpointed, length = np.flatnonzero(~self.stretch.pointed), self.after.length

        def demodulate(signals: list[Array], tiles: slice) -> list[Array]:
            (signal,) = signals
            signal[:, unpointed] = 0
            modes = wide.modes(signal)
            modulated = wide.filtered(modes, band, self.stretch.length)
            mixed = (narrow.modes(modulated, carrier) for carrier in carriers)
            polarized = (narrow.filtered(one, low, length, decimated=True) for one in mixed)
            return [wide.filtered(modes, intensity, length, decimated=True), *polarized]

        return demodulate

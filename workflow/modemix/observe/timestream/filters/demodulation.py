"""Demodulation of a spinning plate's signal into I, Q and U, with the filters of TOAST's.

I is the timestream's low frequencies. Q and U are those of its band around four times the plate's
frequency, once that is multiplied by the carriers with which they were modulated.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.fft

from modemix.errors import InputError
from modemix.grids import Healpix
from modemix.observe.timestream.filters.stretch import Passage, PreparedFilter, Stretch
from modemix.observe.timestream.pointing import boresight_frame, point
from modemix.observe.timestream.scans.scan import pseudo_detectors, roll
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


class Demodulation(PreparedFilter):
    """`lowpass` is in units of the plate's frequency. One sample in `decimate` is kept."""

    def __init__(self, stretch: Stretch, lowpass: float, decimate: int, *, on_sky: bool) -> None:
        block = stretch.block
        super().__init__(stretch)
        spin = _turns_per_sample(stretch, lowpass)
        self._edge, self._band = lowpass * spin, ((4 - lowpass) * spin, (4 + lowpass) * spin)
        self._decimate, self._on_sky = decimate, on_sky
        kept, reach = np.arange(0, stretch.length, decimate), _length(self._edge)
        ends = (kept < reach) | (kept >= stretch.length - reach)
        fewer = replace(
            block,
            sweeps=-(-stretch.sweeps // decimate),
            flags=block.flags[:, ::decimate] | ends,
            **{name: vars(block)[name][kept] for name in ("boresight", "plate", "azimuth", "time")},
        )
        self.after = Stretch(pseudo_detectors(fewer, on_sky=on_sky), streams=3)
        # With so much padding the convolutions do not wrap, and decimation is a sum of aliases.
        self._size = decimate * scipy.fft.next_fast_len(-(-(stretch.length + reach) // decimate))

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        """Of the low-pass and of the band-pass, at all the frequencies of a complex FFT."""
        from scipy.signal import firwin

        def response(taps: Array) -> Array:
            centred = np.roll(np.pad(taps, (0, self._size - len(taps))), -(len(taps) // 2))
            return scipy.fft.fft(centred).real.astype(np.float32)[:, None]

        low = firwin(_length(self._edge), self._edge, fs=1)
        band = firwin(_length(self._band[0]), self._band, pass_zero=False, fs=1)
        return response(low) / self._decimate, response(band)

    @cached_property
    def _frame(self) -> Array:
        return boresight_frame(self.stretch.block, 0, self.stretch.length)

    def _carrier(self, detector: int) -> Array:
        """Twice the weights of Q and of U, as the real and imaginary parts."""
        stretch, plane = self.stretch, self.stretch.block.detectors
        if self._on_sky:
            quat = plane.quats[detector] / np.linalg.norm(plane.quats[detector])
            pixel, (q, u) = np.empty(stretch.length, np.int32), np.empty((2, stretch.length))
            point(Healpix(1), self._frame, quat, plane.angle[detector], 1.0, pixel, q, u)
            carrier = q + 1j * u
        else:
            offset = plane.angle[detector] + roll(plane.quats[detector])
            carrier = np.exp(2j * (2 * stretch.plate + offset))
        return np.where(stretch.pointed, 2 * carrier, 0).astype(np.complex64)[:, None]

    def _lowpassed(self, modes: Array) -> Array:
        modes *= self._responses[0]
        aliases = modes.reshape(len(modes), self._decimate, -1, modes.shape[2]).sum(axis=1)
        return scipy.fft.ifft(aliases, axis=1, overwrite_x=True)[:, : self.after.length]

    def on_detector(self, detector: int) -> Passage:
        carrier, n = self._carrier(detector), self.stretch.length
        unpointed = np.flatnonzero(~self.stretch.pointed)

        def demodulate(signals: list[Array], tiles: slice) -> list[Array]:
            (signal,) = signals
            signal[:, unpointed] = 0
            # Both filters are real, so two maps go through them as one complex number.
            modes = scipy.fft.fft(signal.view(np.complex64), self._size, axis=1)
            band = scipy.fft.ifft(modes * self._responses[1], axis=1, overwrite_x=True)
            mixed = np.zeros((len(signal), self._size, signal.shape[2]), np.complex64)
            np.multiply(band.view(np.float32)[:, :n], carrier, out=mixed[:, :n])
            polarized = self._lowpassed(scipy.fft.fft(mixed, axis=1, overwrite_x=True))
            found = self._lowpassed(modes).view(np.float32), polarized.real, polarized.imag
            return [np.ascontiguousarray(one) for one in found]

        return demodulate

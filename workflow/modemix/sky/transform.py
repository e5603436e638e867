"""Spherical transforms of many maps at once, on only the rings that some pixels touch.

A library transform spends its time on the Legendre recursion, for each map anew. Here one
recursion serves a whole batch, and the sums over ℓ or rings are float32 matrix products.
Maps are [pixel, ..., map] and a_ℓm are [mode, map], in healpy's conventions.
"""

import math
from collections.abc import Callable, Iterator

import ducc0
import numpy as np

from modemix.compiled import compiled
from modemix.sky.modes import Multipoles
from modemix.sky.wigner import harmonics
from modemix.spectra import Array

_TABLE_BYTES = 128 * 2**20


def _product(table: Array, values: Array, out: Array) -> None:
    """A real matrix times a complex one."""
    np.dot(table, values.view(np.float32), out=out.view(np.float32))


@compiled("void(c8[:, :, :, ::1], i8, f4[:, ::1], f8, c8[:, ::1])")
def _fold(phases: Array, ring: int, scale: Array, phi0: float, spectrum: Array) -> None:
    """Sum phases [m, ±, ring, map] times `scale` [m, ±] into a ring's Fourier series.

    It may be too short for m. The first goes to m, and the conjugate of the last to −m: T and T,
    or Q + iU and Q − iU.
    """
    spectrum[:] = 0
    for m in range(len(phases)):
        turn = np.complex64(np.exp(1j * m * phi0) * (1.0 if m else 0.5))
        up, down = spectrum[m % len(spectrum)], spectrum[-m % len(spectrum)]
        first, last = phases[m, 0, ring], phases[m, -1, ring]
        for i in range(len(up)):
            up[i] += turn * scale[m, 0] * first[i]
        for i in range(len(up)):
            down[i] += np.conj(turn * scale[m, -1] * last[i])


@compiled("void(c8[:, :, ::1], i8, f8, f8, c8[:, :, :, ::1])")
def _unfold(spectra: Array, ring: int, phi0: float, area: float, phases: Array) -> None:
    """From a ring's transforms of T and Q + iU, to phases [m, T | Q+iU | Q−iU, ring, map]."""
    length = spectra.shape[1]
    for m in range(len(phases)):
        turn = np.complex64(area * np.exp(-1j * m * phi0))
        for row in range(2):
            source, target = spectra[row, m % length], phases[m, row, ring]
            for i in range(len(target)):
                target[i] = (turn if row == 0 else -turn) * source[i]
        source, target = spectra[1, -m % length], phases[m, 2, ring]
        for i in range(len(target)):
            target[i] = -turn * np.conj(source[i])


class Rings:
    """The HEALPix rings that hold some sorted RING pixels."""

    def __init__(self, nside: int, pixels: Array) -> None:
        info = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
        first = info["ringstart"].astype(np.int64)
        bounds = np.searchsorted(pixels, np.append(first, 12 * nside**2))
        used = np.flatnonzero(np.diff(bounds))
        self.nside, self.pixels = nside, pixels
        self.theta, self._phi0 = info["theta"][used], info["phi0"][used]
        self._length = info["nphi"][used].astype(np.int64)
        self._rows = [slice(bounds[ring], bounds[ring + 1]) for ring in used]
        self._places = [pixels[bounds[ring] : bounds[ring + 1]] - first[ring] for ring in used]
        self._workspace = np.empty(0, dtype=np.complex64)
        self._tables: dict[tuple[int, int], Array] = {}
        self._range = (0, 0)

    def __len__(self) -> int:
        return len(self.theta)

    def _phases(self, orders: int, fields: int, count: int) -> Array:
        """Room for [m, field, ring, map]. It is reused: fresh pages cost more than a transform."""
        size = orders * fields * len(self) * count
        if len(self._workspace) < size:
            self._workspace = np.empty(size, dtype=np.complex64)
        return self._workspace[:size].reshape(orders, fields, len(self), count)

    def synthesize_scalar(self, modes: Multipoles, alm: Array, out: Array, gain: Array) -> None:
        """Fill temperature maps `out` (pixels, n) from a_ℓm (modes, n) times `gain` (ℓ from 0)."""
        scale = gain[modes.ell, None].astype(np.float32)
        for rows, values in self._synthesize(modes, (0,), lambda m: [alm[m] * scale[m]], out):
            out[rows] = values.real

    def synthesize_polarization(
        self, modes: Multipoles, e: Array, b: Array, out: Array, gains: tuple[Array, Array]
    ) -> None:
        """Fill Q and U maps `out` (pixels, 2, n) from E and B coefficients, times their `gains`."""
        of_e = -gains[0][modes.ell, None].astype(np.float32)
        of_b = 1j * gains[1][modes.ell, None].astype(np.float32)

        def fields(m: slice) -> list[Array]:
            gradient, curl = e[m] * of_e[m], b[m] * of_b[m]
            return [gradient - curl, gradient + curl]

        for rows, values in self._synthesize(modes, (-2, 2), fields, out):
            out[rows, 0], out[rows, 1] = values.real, values.imag

    def _synthesize(
        self,
        modes: Multipoles,
        spins: tuple[int, ...],
        fields: Callable[[slice], list[Array]],
        out: Array,
    ) -> Iterator[tuple[slice, Array]]:
        """Each ring's rows and values. `fields` gives some of the a_ℓm, for each of the `spins`."""
        count, single = out.shape[-1], modes.high == modes.low + 1
        scale = np.ones((len(self), modes.high, len(spins)), dtype=np.float32)
        # A single multipole needs no sum over ℓ, and so no large array of phases for each ring.
        if single:
            phases = np.ascontiguousarray(np.stack(fields(slice(None)), axis=1)[:, :, None])
            for m, row in np.ndindex(scale.shape[1:]):
                scale[:, m, row] = self._harmonics(m, spins[row], modes.low, modes.high)[0]
        else:
            phases = self._phases(modes.high, len(spins), count)
            for m in range(modes.high):
                for row, alm in enumerate(fields(slice(*modes.starts[m : m + 2]))):
                    table = self._harmonics(m, spins[row], modes.low, modes.high)
                    _product(table.T, alm, phases[m, row])
        for ring, length in enumerate(self._length):
            whole = np.empty((length, count), dtype=np.complex64)
            _fold(phases, 0 if single else ring, scale[ring], self._phi0[ring], whole)
            ducc0.fft.c2c(whole, axes=(0,), forward=False, out=whole)
            yield self._rows[ring], whole[self._places[ring]]

    def analyze(self, maps: Array, lmax: int, orders: int) -> Iterator[tuple[int, Array]]:
        """Plain quadrature of IQU maps (pixels, 3, n), for so many `orders` m at a time.

        Yields the first m, and a_ℓm [m − first, T | E+iB | E−iB, ℓ − first, map] in a buffer
        that is used again. Where ℓ < m it holds no value.
        """
        count = maps.shape[2]
        phases = self._phases(lmax + 1, 3, count)
        area = 4 * np.pi / (12 * self.nside**2)
        for ring, length in enumerate(self._length):
            whole = np.zeros((2, length, count), dtype=np.complex64)
            some, places = maps[self._rows[ring]], self._places[ring]
            whole.real[0, places], whole.real[1, places], whole.imag[1, places] = some.swapaxes(
                0, 1
            )
            ducc0.fft.c2c(whole, axes=(1,), out=whole)
            _unfold(whole, ring, self._phi0[ring], area, phases)
        buffer = np.empty(orders * 3 * (lmax + 1) * count, dtype=np.complex64)
        for first in range(0, lmax + 1, orders):
            shape = (min(orders, lmax + 1 - first), 3, lmax + 1 - first, count)
            alm = buffer[: math.prod(shape)].reshape(shape)
            for offset, row in np.ndindex(shape[:2]):
                table = self._harmonics(first + offset, (0, -2, 2)[row], 0, lmax + 1)
                _product(table, phases[first + offset, row], alm[offset, row, offset:])
            yield first, alm

    def _harmonics(self, m: int, s: int, low: int, high: int) -> Array:
        """A table (ℓ, ring). Those of one range of ℓ are kept for the next batch, if they fit."""
        if self._range != (low, high):
            self._range, self._tables = (low, high), {}
        table = self._tables.get((m, s))
        if table is None:
            table = harmonics(m, s, self.theta, max(m, low), high)
            if 6 * (high**2 - low**2) * len(self) < _TABLE_BYTES:
                self._tables[m, s] = table
        return table

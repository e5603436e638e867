"""Fourier sums along the part of a ring that holds some pixels.

They are matrix products, and not FFTs. A patch takes a small part of each ring, most rings have
awkward lengths, and one table of waves serves a whole batch of maps. About the arc's middle pixel
the cosines are even and the sines odd, which halves the work.
"""

from dataclasses import dataclass

import numpy as np

from modemix.native.compiled import compiled
from modemix.spectra import Array


@compiled("c16[::1](f8, i8, i8)")
def _turns(angle: float, first: int, count: int) -> Array:
    """e^(i m angle), for so many m from the `first`."""
    turns, step = np.empty(count, np.complex128), np.exp(1j * angle)
    turn = np.exp(1j * angle * first)
    for m in range(count):
        turns[m] = turn
        turn *= step
    return turns


@compiled("f4[:, :, ::1](f8, i8, i8, i8)")
def _waves(spacing: float, steps: int, first: int, count: int) -> Array:
    """[cos | sin, j, m − `first`] of m j `spacing`."""
    waves, turns = np.empty((2, steps, count), np.float32), _turns(spacing, first, count)
    along, across = turns.real.copy(), turns.imag.copy()
    cos, sin = np.ones(count), np.zeros(count)
    for j in range(steps):
        cosines, sines = waves[0, j], waves[1, j]
        for m in range(count):
            c, s = cos[m], sin[m]
            cosines[m], sines[m] = c, s
            cos[m], sin[m] = c * along[m] - s * across[m], s * along[m] + c * across[m]
    return waves


@compiled("f4[:, :, :, ::1](f4[:, :, :, ::1], i8, i8, f4[:, ::1], f8)")
def _amplitudes(phases: Array, first: int, ring: int, scale: Array, middle: float) -> Array:
    """[cos | sin, m, T or Q | U, map], from phases [m, T or Q+iU | Q−iU, ring, map · (re, im)]."""
    orders, fields, count = len(phases), phases.shape[1], phases.shape[3] // 2
    out, turns = np.empty((2, orders, fields, count), np.float32), _turns(middle, first, orders)
    # A scalar counts twice below, as both the first and the last field, which is right for m > 0.
    turns[0] /= 1 if first else 2
    for m in range(orders):
        up, down = np.complex64(turns[m] * scale[m, 0]), np.complex64(turns[m] * scale[m, -1])
        one, two = phases[m, 0, ring], phases[m, -1, ring]
        for field in range(fields):
            # Q is the real part of the two's sum, and U the imaginary part of their difference.
            a, b = (up, down) if field == 0 else (np.complex64(-1j * up), np.complex64(1j * down))
            cos, sin = out[0, m, field], out[1, m, field]
            for i in range(count):
                x, y, u, v = one[2 * i], one[2 * i + 1], two[2 * i], two[2 * i + 1]
                cos[i] = a.real * x - a.imag * y + b.real * u - b.imag * v
                sin[i] = -(a.real * y + a.imag * x + b.real * v + b.imag * u)
    return out


@compiled("f4[:, ::1](f4[:, :, ::1], i8[::1])")
def _join(halves: Array, offsets: Array) -> Array:
    """Values [pixel, column] from their even and odd parts [2, j, column]."""
    values = np.empty((len(offsets), halves.shape[2]), np.float32)
    for pixel, offset in enumerate(offsets):
        sign = np.float32(1 if offset > 0 else -1)
        even, odd, out = halves[0, abs(offset)], halves[1, abs(offset)], values[pixel]
        for i in range(len(out)):
            out[i] = even[i] + sign * odd[i]
    return values


@compiled("f4[:, :, :, ::1](f4[:, :, ::1], f4[:, ::1], i8[::1], i8)")
def _halve(maps: Array, weights: Array, offsets: Array, steps: int) -> Array:
    """Twice the even and odd parts [2, j, field, map] of the fields of `Rings.analyze`."""
    halves = np.zeros((2, steps, weights.shape[1], maps.shape[2]), np.float32)
    for pixel, offset in enumerate(offsets):
        for stokes in range(3):
            weight, values = weights[pixel, stokes], maps[pixel, stokes]
            signed = weight if offset > 0 else -weight
            even, odd = halves[0, abs(offset), stokes], halves[1, abs(offset), stokes]
            for i in range(len(values)):
                even[i] += weight * values[i]
                odd[i] += signed * values[i]
        for field in range(3, weights.shape[1]):
            x, y = weights[pixel, field - 1 + field % 2], weights[pixel, field + field % 2]
            of_q, of_u = (x, y) if field % 2 else (-y, x)
            q, u, sign = maps[pixel, 1], maps[pixel, 2], np.float32(1 if offset > 0 else -1)
            even, odd = halves[0, abs(offset), field], halves[1, abs(offset), field]
            for i in range(len(q)):
                value = of_q * q[i] + of_u * u[i]
                even[i] += value
                odd[i] += sign * value
    return halves


@compiled("void(f4[:, :, ::1], i8, f8, i8, f4[:, :, :, ::1])")
def _phases(sums: Array, first: int, middle: float, ring: int, phases: Array) -> None:
    """From sums [cos | sin, m, stokes · map] to [m, T | −Q−iU | −Q+iU, ring, map · (re, im)].

    Any further pairs of fields are taken as Q and U are.
    """
    count, turns = phases.shape[3] // 2, _turns(middle, first, len(phases))
    for m in range(len(phases)):
        c, s = np.float32(turns[m].real), np.float32(turns[m].imag)
        cos, sin, out = sums[0, m], sums[1, m], phases[m, 0, ring]
        for i in range(count):
            out[2 * i], out[2 * i + 1] = c * cos[i] - s * sin[i], -c * sin[i] - s * cos[i]
        for row in range(1, phases.shape[1]):
            q, u = (row - 1 + row % 2) * count, (row + row % 2) * count
            q_cos, q_sin, u_cos, u_sin = cos[q:], sin[q:], cos[u:], sin[u:]
            out, sign = phases[m, row, ring], np.float32(2 * (row % 2) - 1)
            for i in range(count):
                x, y = q_cos[i] + sign * u_sin[i], q_sin[i] - sign * u_cos[i]
                out[2 * i], out[2 * i + 1] = s * y - c * x, c * y + s * x


@dataclass(frozen=True)
class Arc:
    """Some pixels of one ring, as steps of `spacing` from the longitude `middle`."""

    middle: float
    spacing: float
    offsets: Array
    steps: int  #: one more than the furthest offset

    @classmethod
    def through(cls, places: Array, length: int, phi0: float) -> "Arc":
        """The shortest that holds the sorted `places` of a ring."""
        start = places[np.diff(places, prepend=places[-1] - length).argmax()]
        along = (places - start).astype(np.int64) % length
        half, spacing = (int(along.max()) + 1) // 2, 2 * np.pi / length
        return cls(phi0 + spacing * (start + half), spacing, along - half, half + 1)

    def synthesize(self, phases: Array, first: int, ring: int, scale: Array) -> Array:
        """Maps [pixel, field, map], from `phases` [m − `first`, field, `ring`, map] × `scale`."""
        orders, fields = phases.shape[:2]
        amplitudes = _amplitudes(phases.view(np.float32), first, ring, scale, self.middle)
        halves = _waves(self.spacing, self.steps, first, orders) @ amplitudes.reshape(2, orders, -1)
        return _join(halves, self.offsets).reshape(len(self.offsets), fields, -1)

    def analyze(self, maps: Array, weights: Array, first: int, phases: Array, ring: int) -> None:
        """Fill complex `phases` [m − `first`, field, `ring`, map] from this arc's weighted maps."""
        halves = _halve(maps, weights, self.offsets, self.steps).reshape(2, self.steps, -1)
        sums = _waves(self.spacing, self.steps, first, len(phases)).swapaxes(1, 2) @ halves
        _phases(sums, first, self.middle, ring, phases.view(np.float32))

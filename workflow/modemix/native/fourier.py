"""Circular convolution of real series that lie side by side, as float32 [tile, sample, lane].

An FFT library gathers each series from its lane, and sorts the modes. Here a vector holds one
sample of all lanes, and the modes stay in the order that the butterflies leave, which the inverse
undoes. Half of the lanes are taken as imaginary parts, which the gain of a real filter keeps apart.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from modemix.native.compiled import compiled, inlined
from modemix.native.vectors import LANES, add_scaled, item, load, store, zeros_like
from modemix.spectra import Array

_HALF = LANES // 2
#: Samples that stay in the cache through all the stages that are no longer.
_CACHED = 2**18 // (4 * LANES)
_CACHE_LINE = 16


@inlined
def _times(re: Any, im: Any, factors: Array, at: int) -> tuple[Any, Any]:
    cos, sin, zero = item(factors, at), item(factors, at + 1), zeros_like(re)
    return (
        add_scaled(add_scaled(zero, cos, re), -sin, im),
        add_scaled(add_scaled(zero, cos, im), sin, re),
    )


@inlined
def _get(data: Array, at: int, turns: Array, turn: int, inverse: bool) -> tuple[Any, Any]:
    """The inverse is the transform's transpose, with real and imaginary parts swapped."""
    re, im = load(data, at, _HALF), load(data, at + _HALF, _HALF)
    if inverse:
        re, im = im, re
        if turn >= 0:
            re, im = _times(re, im, turns, turn)
    return re, im


@inlined
def _put(data: Array, at: int, re: Any, im: Any, turns: Array, turn: int, inverse: bool) -> None:
    if inverse:
        re, im = im, re
    elif turn >= 0:
        re, im = _times(re, im, turns, turn)
    store(data, at, re)
    store(data, at + _HALF, im)


@inlined
def _sum_and_difference(one: Any, other: Any) -> tuple[Any, Any]:
    return add_scaled(one, 1.0, other), add_scaled(one, -1.0, other)


@compiled("void(f4[::1], i8, f4[::1], b1)", borrows=True)
def _by_twos(data: Array, count: int, turns: Array, inverse: bool) -> None:
    step = count * LANES
    for first in range(0, len(data), 2 * step):
        for j in range(count):
            at = first + j * LANES
            ar, ai = _get(data, at, turns, -1, inverse)
            br, bi = _get(data, at + step, turns, 2 * j, inverse)
            (ar, br), (ai, bi) = _sum_and_difference(ar, br), _sum_and_difference(ai, bi)
            _put(data, at, ar, ai, turns, -1, inverse)
            _put(data, at + step, br, bi, turns, 2 * j, inverse)


@compiled("void(f4[::1], i8, f4[::1], b1)", borrows=True)
def _by_fours(data: Array, count: int, turns: Array, inverse: bool) -> None:
    step = count * LANES
    for first in range(0, len(data), 4 * step):
        for j in range(count):
            at = first + j * LANES
            ar, ai = _get(data, at, turns, -1, inverse)
            br, bi = _get(data, at + step, turns, 6 * j, inverse)
            cr, ci = _get(data, at + 2 * step, turns, 6 * j + 2, inverse)
            dr, di = _get(data, at + 3 * step, turns, 6 * j + 4, inverse)
            (ar, cr), (ai, ci) = _sum_and_difference(ar, cr), _sum_and_difference(ai, ci)
            (br, dr), (bi, di) = _sum_and_difference(br, dr), _sum_and_difference(bi, di)
            (r0, r2), (i0, i2) = _sum_and_difference(ar, br), _sum_and_difference(ai, bi)
            (r1, r3), (i3, i1) = _sum_and_difference(cr, di), _sum_and_difference(ci, dr)
            _put(data, at, r0, i0, turns, -1, inverse)
            _put(data, at + step, r1, i1, turns, 6 * j, inverse)
            _put(data, at + 2 * step, r2, i2, turns, 6 * j + 2, inverse)
            _put(data, at + 3 * step, r3, i3, turns, 6 * j + 4, inverse)


@inlined
def _by_odd(
    data: Array, radix: int, count: int, turns: Array, inverse: bool, roots: Array, pairs: Array
) -> None:
    """Inputs q and −q share their cosines and sines, as outputs r and −r do."""
    step, half = count * LANES, radix // 2
    for first in range(0, len(data), radix * step):
        for j in range(count):
            at, low, high = first + j * LANES, 4 * half * j, 4 * half * (j + 1) - 2
            r0, i0 = total_r, total_i = _get(data, at, turns, -1, inverse)
            for q in range(half):
                ar, ai = _get(data, at + (q + 1) * step, turns, low + 2 * q, inverse)
                br, bi = _get(data, at + (radix - 1 - q) * step, turns, high - 2 * q, inverse)
                (ar, br), (ai, bi) = _sum_and_difference(ar, br), _sum_and_difference(ai, bi)
                total_r, total_i = add_scaled(total_r, 1.0, ar), add_scaled(total_i, 1.0, ai)
                _put(pairs, 2 * q * LANES, ar, ai, turns, -1, False)
                _put(pairs, (2 * q + 1) * LANES, br, bi, turns, -1, False)
            _put(data, at, total_r, total_i, turns, -1, inverse)
            for r in range(half):
                ar, ai, br, bi, root = r0, i0, zeros_like(r0), zeros_like(r0), 0
                for q in range(half):
                    root += r + 1 - (radix if root + r + 1 >= radix else 0)
                    cos, sin, own = item(roots, 2 * root), item(roots, 2 * root + 1), 2 * q * LANES
                    ar = add_scaled(ar, cos, load(pairs, own, _HALF))
                    ai = add_scaled(ai, cos, load(pairs, own + _HALF, _HALF))
                    br = add_scaled(br, sin, load(pairs, own + LANES, _HALF))
                    bi = add_scaled(bi, sin, load(pairs, own + LANES + _HALF, _HALF))
                (r1, r2), (i2, i1) = _sum_and_difference(ar, bi), _sum_and_difference(ai, br)
                _put(data, at + (r + 1) * step, r1, i1, turns, low + 2 * r, inverse)
                _put(data, at + (radix - 1 - r) * step, r2, i2, turns, high - 2 * r, inverse)


@compiled("void(f4[::1], i8, i8, f4[::1], b1, f4[::1], f4[::1])", borrows=True)
def _by_odds(
    data: Array, radix: int, count: int, turns: Array, inverse: bool, roots: Array, pairs: Array
) -> None:
    """The loops over a constant radix are unrolled."""
    if radix == 3:
        _by_odd(data, 3, count, turns, inverse, roots, pairs)
    elif radix == 5:
        _by_odd(data, 5, count, turns, inverse, roots, pairs)
    else:
        _by_odd(data, radix, count, turns, inverse, roots, pairs)


@compiled("void(f4[::1], i8[::1], f4[::1], b1)")
def _stage(data: Array, stage: Array, turns: Array, inverse: bool) -> None:
    radix, count, own = stage[0], stage[1], turns[stage[2] :]
    if radix == 4:
        _by_fours(data, count, own, inverse)
    elif radix == 2:
        _by_twos(data, count, own, inverse)
    else:
        roots, pairs = np.empty(2 * radix, np.float32), np.empty(radix * LANES, np.float32)
        for q in range(radix):
            angle = 2 * np.pi * q / radix
            roots[2 * q], roots[2 * q + 1] = np.cos(angle), np.sin(angle)
        _by_odds(data, radix, count, own, inverse, roots, pairs)


@compiled("void(f4[::1], i8[:, ::1], f4[::1], b1)")
def _transform(data: Array, stages: Array, turns: Array, inverse: bool) -> None:
    """In place. A stage is its radix, the length that it leaves, and the first of its `turns`."""
    long, span = 0, len(data)
    while long < len(stages) and span > _CACHED * LANES:
        long, span = long + 1, stages[long, 1] * LANES
    for place in range(0 if inverse else long):
        _stage(data, stages[place], turns, inverse)
    for first in range(0, len(data), span):
        for place in range(long, len(stages)):
            stage = stages[len(stages) - 1 + long - place if inverse else place]
            _stage(data[first : first + span], stage, turns, inverse)
    for place in range(long if inverse else 0):
        _stage(data, stages[long - 1 - place], turns, inverse)


@compiled("void(f4[::1], f4[::1], f4[::1])")
def _padded(series: Array, factor: Array, out: Array) -> None:
    zero = zeros_like(load(series, 0, LANES))
    for i in range(len(series) // LANES):
        scale = item(factor, i) if len(factor) else np.float32(1)
        store(out, i * LANES, add_scaled(zero, scale, load(series, i * LANES, LANES)))
    out[len(series) :] = 0


@compiled("void(f4[::1], f4[::1], i8, f4[::1])", borrows=True)
def _weighted(modes: Array, gain: Array, aliases: int, out: Array) -> None:
    zero = zeros_like(load(modes, 0, _HALF))
    for i in range(len(out) // LANES):
        total_r = total_i = zero
        for k in range(i * aliases, (i + 1) * aliases):
            re, im = _get(modes, k * LANES, gain, -1, False)
            re, im = _times(re, im, gain, 2 * k)
            total_r, total_i = add_scaled(total_r, 1.0, re), add_scaled(total_i, 1.0, im)
        _put(out, i * LANES, total_r, total_i, gain, -1, False)


def _radices(size: int) -> list[int]:
    found, radix = [], 4
    while size > 1:
        while size % radix == 0:
            found.append(radix)
            size //= radix
        radix = {4: 2, 2: 3}.get(radix, radix + 2)
    # The first stages wait for memory, so they have time for the larger ones.
    return sorted(found, reverse=True)


def fast_size(count: int) -> int:
    """The least length from `count` on that has no prime factor above 13."""
    sizes: Array = np.ones(1, np.int64)
    for prime in (2, 3, 5, 7, 11, 13):
        sizes = np.outer(sizes, prime ** np.arange(np.log(2 * count) // np.log(prime) + 1))
        sizes = sizes[sizes <= 2 * count]
    return int(sizes[sizes >= count].min())


@lru_cache(maxsize=4)
def _plan(size: int, decimate: int) -> tuple[Array, Array, Array]:
    """The stages, their turns, and the mode at each place. Aliases end up next to each other."""
    stages, turns = [], [np.empty(0, np.complex64)]
    modes, count = np.zeros(1, np.int64), size
    for radix in _radices(size // decimate) + _radices(decimate):
        modes = np.add.outer(modes, size // count * np.arange(radix)).ravel()
        count //= radix
        stages.append((radix, count, 2 * sum(map(len, turns))))
        angles = np.outer(np.arange(count), np.arange(1, radix)) * (-2 * np.pi / count / radix)
        turns.append(np.exp(1j * angles).astype(np.complex64).ravel())
    return np.array(stages, np.int64).reshape(-1, 3), np.concatenate(turns).view(np.float32), modes


def room(tiles: int, size: int) -> Array:
    """For series of this `size`, aligned so that no vector straddles a cache line."""
    raw = np.empty(tiles * size * LANES + _CACHE_LINE, np.float32)
    skip = -raw.ctypes.data % (4 * _CACHE_LINE) // 4
    return raw[skip : skip + tiles * size * LANES].reshape(tiles, size, LANES)


class Convolution:
    """Of series that are padded with zeros to `size`, which is a multiple of `decimate`."""

    def __init__(self, size: int, decimate: int = 1) -> None:
        self.size, self._decimate = size, decimate
        self._stages, self._turns, modes = _plan(size, decimate)
        self._folded, self._is_negative = np.minimum(modes, size - modes), 2 * modes > size
        self._is_real = np.flatnonzero(2 * modes % size == 0)

    def gain(self, response: Array) -> Array:
        """What `filtered` takes, from the response at the frequencies of a real FFT."""
        gain = (response / self.size).astype(np.complex64)[self._folded]
        if np.iscomplexobj(response):
            np.conjugate(gain, out=gain, where=self._is_negative)
            gain.imag[self._is_real] = 0
        return gain.view(np.float32)

    def modes(self, series: Array, factor: Array | None = None) -> Array:
        """The transform of the `series`, times a float32 `factor` for each sample if given."""
        modes = room(len(series), self.size)
        for given, out in zip(series, modes, strict=True):
            _padded(given.ravel(), self._turns[:0] if factor is None else factor, out.ravel())
            _transform(out.ravel(), self._stages, self._turns, False)
        return modes

    def apply(self, series: Array, gain: Array) -> None:
        """Filter the `series` in place."""
        modes = series if series.shape[1] == self.size else room(len(series), self.size)
        for given, own in zip(series, modes, strict=True):
            if modes is not series:
                _padded(given.ravel(), self._turns[:0], own.ravel())
            _transform(own.ravel(), self._stages, self._turns, False)
            _weighted(own.ravel(), gain, 1, own.ravel())
            _transform(own.ravel(), self._stages, self._turns, True)
            if modes is not series:
                given[:] = own[: len(given)]

    def filtered(self, modes: Array, gain: Array, length: int, *, decimated: bool = False) -> Array:
        """The first `length` samples. With `decimated`, the `modes` are used up."""
        aliases = self._decimate if decimated else 1
        size = self.size // aliases
        series = modes[:, :size] if decimated else room(len(modes), size)
        stages, turns, _ = _plan(size, self._decimate // aliases)
        for given, out in zip(modes, series, strict=True):
            _weighted(given.ravel(), gain, aliases, out.ravel())
            _transform(out.ravel(), stages, turns, True)
        return np.ascontiguousarray(series[:, :length])

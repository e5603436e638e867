"""The transforms of `Rings`, done by ducc0 one map at a time, on each ring that has a pixel."""

from collections.abc import Callable, Iterator

import ducc0
import numpy as np

from modemix.grids import Grid
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array

# Maps lie side by side in a batch, so several are taken out of it or put into it at once.
_MOST_MAPS, _BLOCK_BYTES = 16, 2**27


class WholeRings:
    """`used` are the rings that hold the sorted `pixels`, and `counts` says how many each holds."""

    def __init__(self, grid: Grid, pixels: Array, used: Array, counts: Array) -> None:
        rings = {name: values[used] for name, values in grid.ring_geometry.items()}
        lengths = rings["nphi"].astype(np.int64)
        starts = np.cumsum(lengths) - lengths
        self._size, self._count, self._theta = int(lengths.sum()), len(pixels), rings.pop("theta")
        self._places: Array | slice = slice(None)
        if len(pixels) < self._size:
            self._places = pixels + np.repeat(starts - rings["ringstart"].astype(np.int64), counts)
        self._rings = rings | {"ringstart": starts.astype(np.uint64)}

    def _blocks(self, count: int) -> Iterator[range]:
        step = int(np.clip(_BLOCK_BYTES // (12 * self._count), 1, _MOST_MAPS))
        return (range(start, min(start + step, count)) for start in range(0, count, step))

    def _fill(self, out: Array, make: Callable[[int, Array], object]) -> None:
        """`make` writes the whole rings of each map of `out` [pixel, field, map]."""
        whole = np.empty((out.shape[1], self._size), np.float32)
        for some in self._blocks(out.shape[2]):
            block = np.empty((len(some), out.shape[1], self._count), np.float32)
            for own, index in zip(block, some, strict=True):
                make(index, whole)
                for row, values in zip(own, whole, strict=True):
                    row[:] = values[self._places]
            out[:, :, some.start : some.stop] = block.T

    def synthesize(self, multipoles: Multipoles, alm: Callable[[int], Array], out: Array) -> None:
        """Fill T, or Q and U. `alm` gives each map's T, or its E and B: (1 or 2, coefficients)."""
        lmax, fields = multipoles.high - 1, out.shape[1]
        places = Multipoles(0, lmax + 1).starts[multipoles.m] + multipoles.ell - multipoles.m
        every = np.zeros((fields, (lmax + 1) * (lmax + 2) // 2), np.complex64)

        def make(index: int, whole: Array) -> None:
            for row, values in zip(every, alm(index), strict=True):
                row[places] = values
            ducc0.sht.synthesis(
                alm=every, map=whole, lmax=lmax, spin=2 * fields - 2, theta=self._theta,
                **self._rings,
            )  # fmt: skip

        self._fill(out, make)

    def synthesize_one(self, phases: Array, tables: Array, out: Array) -> None:
        """Of one multipole: `phases` [m, T or Q+iU | Q−iU, map] times `tables` [ring, m, field]."""
        by_field = np.ascontiguousarray(tables.transpose(2, 0, 1))
        if len(by_field) == 2:
            by_field /= 2
        legs = np.empty(by_field.shape, np.complex64)

        def make(index: int, whole: Array) -> None:
            np.multiply(by_field, phases[:, :, index].T[:, None], out=legs)
            if len(legs) == 2:
                legs[0] += legs[1]
                legs[1] *= -2
                legs[1] += legs[0]
                legs[1] *= -1j
            ducc0.sht.leg2map(leg=legs, map=whole, **self._rings)

        self._fill(out, make)

    def analyze(self, maps: Array, lmax: int, weights: Array) -> Array:
        """The a_ℓm [map, field, coefficient] of `Rings.analyze`. `weights` hold the areas too."""
        count, weights = maps.shape[2], np.ascontiguousarray(weights.T, dtype=np.float32)
        found = np.zeros((count, len(weights), (lmax + 1) * (lmax + 2) // 2), np.complex64)
        whole = np.zeros((2, self._size), np.float32)

        def transform(parts: list[Array], out: Array, spin: int) -> None:
            for row, part in zip(whole, parts, strict=False):
                row[self._places] = part
            ducc0.sht.adjoint_synthesis(
                map=whole[: len(parts)], alm=out, lmax=lmax, spin=spin, theta=self._theta,
                **self._rings,
            )  # fmt: skip

        for some in self._blocks(count):
            block = np.ascontiguousarray(maps[:, :, some.start : some.stop].T, dtype=np.float32)
            for (t, q, u), alm in zip(block, found[some.start : some.stop], strict=True):
                # Many observers keep a sky of pure T, or of pure E or B, as it is in that.
                if t.any():
                    transform([t * weights[0]], alm[:1], 0)
                if not (q.any() or u.any()):
                    continue
                transform([q * weights[1], u * weights[2]], alm[1:3], 2)
                _as_pair(alm[1:3], 1, 1)
                if len(weights) > 3:
                    x, y = weights[3:5]
                    transform([x * q + y * u, x * u - y * q], alm[3:5], 1)
                    _as_pair(alm[3:5], -1, 1)
                    x, y = weights[5:]
                    transform([x * q + y * u], alm[5:6], 0)
                    transform([x * u - y * q], alm[6:], 0)
                    _as_pair(alm[5:], -1, -1)
        return found


def _as_pair(alm: Array, first: int, second: int) -> None:
    """From G and C to G + iC and G − iC, each with its sign."""
    curl = 1j * alm[1]
    alm[1] = second * (alm[0] - curl)
    alm[0] = first * (alm[0] + curl)

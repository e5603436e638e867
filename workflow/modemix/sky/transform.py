"""Spherical transforms of many maps at once, on only the rings that some pixels touch.

A library transform spends its time on the Legendre recursion, for each map anew. Here one
recursion serves a whole batch, and the sums over ℓ or rings are float32 matrix products. Where
the arcs are wide or the maps few, ducc0 is faster, and takes over.
Maps are [pixel, ..., map] and a_ℓm are [coefficient, map], in healpy's conventions.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.moved import formerly
from modemix.native.blas import touch_workspace
from modemix.sky.effort import Effort, alm_bytes
from modemix.sky.multipoles import Multipoles
from modemix.sky.whole_rings import WholeRings
from modemix.sky.wigner import harmonics, harmonics_of_one
from modemix.spectra import Array

# Harmonics are kept up to these sizes. Each of a job's many sets of skies would keep its own.
_SYNTHESIS_TABLE_BYTES, _ANALYSIS_TABLE_BYTES = 32 * 2**20, 128 * 2**20
_PHASE_BYTES, HELD_ALM_BYTES = 48 * 2**20, 256 * 2**20
_LEAST_ORDERS = 16
# After the a_ℓm of an analysis, so that whole vectors can be read up to its end.
_SPARE = 16
#: Of the harmonics of each field of an analysis.
SPINS = (0, -2, 2, -1, 1, 0, 0)


def real_product(table: Array, values: Array, out: Array) -> None:
    """A real matrix times a complex one."""
    np.dot(table, values.view(np.float32), out=out.view(np.float32))


class AlmBuffer:
    """Room for the a_ℓm of `count` maps, which each run of so many `orders` uses in turn."""

    def __init__(self, orders: int, fields: int, lmax: int, count: int) -> None:
        self._orders, self._fields, self._length, self._count = orders, fields, lmax + 1, count
        self._room = np.zeros(orders * fields * (lmax + 1) * count + _SPARE, dtype=np.complex64)

    def run(self, first: int) -> Array:
        """[m − `first`, field, ℓ − `first`, map]."""
        left = self._length - first
        shape = (min(self._orders, left), self._fields, left, self._count)
        return self._room[: math.prod(shape)].reshape(shape)


@takes_nside
class Rings:
    """The rings of a grid that hold some sorted pixels."""

    def __init__(self, grid: Grid, pixels: Array) -> None:
        touch_workspace()
        info, starts = grid.ring_geometry, grid.ring_bounds
        self._bounds = np.searchsorted(pixels, starts)
        self._used = np.flatnonzero(np.diff(self._bounds))
        self.grid, self.pixels, self._effort = grid, pixels, Effort.of(grid, pixels)
        self.theta = info["theta"][self._used]
        self._extent = grid.pixel_extent(self.theta)
        self._workspace = np.empty(0, dtype=np.complex64)
        self._tables: dict[tuple[int, int], Array] = {}
        self._multipoles: Multipoles | None = None

    def __len__(self) -> int:
        return len(self.theta)

    @cached_property
    def _arcs(self) -> list[tuple[slice, Any]]:
        from modemix.sky.arcs import Arc

        info, arcs = self.grid.ring_geometry, []
        for ring in self._used:
            rows = slice(*self._bounds[ring : ring + 2])
            places = self.pixels[rows] - int(info["ringstart"][ring])
            arcs.append((rows, Arc.through(places, int(info["nphi"][ring]), info["phi0"][ring])))
        return arcs

    @cached_property
    def _whole(self) -> WholeRings:
        return WholeRings(self.grid, self.pixels, self._used, np.diff(self._bounds)[self._used])

    def _by_ducc0(self, multipoles: Multipoles, out: Array) -> bool:
        """Whether it makes all of these maps. It knows nothing of means over pixels."""
        is_plain = self._extent is None and multipoles.high > multipoles.low + 1
        return is_plain and self._effort.prefers_ducc0(multipoles, *out.shape[1:])

    def most_maps(self, lmax: int, fields: int, wanted: int) -> int:
        """How many to analyze at once. ducc0 gains nothing from more, and holds all their a_ℓm."""
        if self._effort.prefers_ducc0(Multipoles(0, lmax + 1), fields, wanted):
            return min(wanted, HELD_ALM_BYTES // alm_bytes(lmax, fields))
        return wanted

    def _passes(self, high: int, fields: int, count: int, unit: int) -> Iterator[tuple[int, Array]]:
        """Runs of m below `high`, in whole `unit`s: the first, and room for [m, field, ring, map].

        The room is reused, since fresh pages can cost more than a transform. Each run is a pass
        over the maps, so it may be as large as they are.
        """
        size = fields * len(self) * count
        room = max(_PHASE_BYTES * max(1, fields / 3), 4 * min(fields, 3) * len(self.pixels) * count)
        passes = max(1, math.ceil(8 * size * high / room))
        step = unit * math.ceil(high / (passes * unit))
        if len(self._workspace) < step * size:
            self._workspace = np.empty(step * size, dtype=np.complex64)
        for first in range(0, high, step):
            shape = (min(step, high - first), fields, len(self), count)
            yield first, self._workspace[: math.prod(shape)].reshape(shape)

    @formerly(multipoles="modes")
    def synthesize_scalar(
        self, multipoles: Multipoles, alm: Array, out: Array, gain: Array
    ) -> None:
        """Fill T maps `out` (pixels, n) from a_ℓm (coefficients, n) times `gain` (ℓ from 0)."""
        scale = gain[multipoles.ell, None].astype(np.float32)
        if self._by_ducc0(multipoles, out[:, None]):
            self._whole.synthesize(multipoles, lambda i: scale.T * alm[:, i], out[:, None])
        else:
            self._synthesize(multipoles, (0,), lambda m: [alm[m] * scale[m]], out[:, None])

    @formerly(multipoles="modes")
    def synthesize_polarization(
        self, multipoles: Multipoles, e: Array, b: Array, out: Array, gains: tuple[Array, Array]
    ) -> None:
        """Fill Q and U maps `out` (pixels, 2, n) from E and B coefficients, times their `gains`."""
        if self._by_ducc0(multipoles, out):
            both = np.array(gains, dtype=np.float32)[:, multipoles.ell]
            self._whole.synthesize(multipoles, lambda i: both * [e[:, i], b[:, i]], out)
            return
        of_e = -gains[0][multipoles.ell, None].astype(np.float32)
        of_b = 1j * gains[1][multipoles.ell, None].astype(np.float32)

        def fields(m: slice) -> list[Array]:
            gradient, curl = e[m] * of_e[m], b[m] * of_b[m]
            return [gradient - curl, gradient + curl]

        self._synthesize(multipoles, (-2, 2), fields, out)

    def _synthesize(
        self,
        multipoles: Multipoles,
        spins: tuple[int, ...],
        fields: Callable[[slice], list[Array]],
        out: Array,
    ) -> None:
        """Fill `out` [pixel, field, map]. `fields` gives some a_ℓm, for each of the `spins`."""
        # A single multipole needs no sum over ℓ, and so no large array of phases for each ring.
        if multipoles.high == multipoles.low + 1:
            phases = np.ascontiguousarray(np.stack(fields(slice(None)), axis=1)[:, :, None])
            scale = np.stack([self._of_one(multipoles.low, s) for s in spins], axis=-1)
            if self._effort.prefers_ducc0(multipoles, *out.shape[1:]):
                self._whole.synthesize_one(phases[:, :, 0], scale, out)
                return
            for ring, (rows, arc) in enumerate(self._arcs):
                out[rows] = arc.synthesize(phases, 0, 0, scale[ring])
            return
        scale = np.ones((len(self), multipoles.high, len(spins)), dtype=np.float32)
        for first, phases in self._passes(
            multipoles.high, len(spins), out.shape[-1], _LEAST_ORDERS
        ):
            for m, results in enumerate(phases, start=first):
                for row, alm in enumerate(fields(slice(*multipoles.starts[m : m + 2]))):
                    table = self._harmonics(m, spins[row], multipoles, _SYNTHESIS_TABLE_BYTES)
                    real_product(table.T, alm, results[row])
            for ring, (rows, arc) in enumerate(self._arcs):
                values = arc.synthesize(phases, first, ring, scale[ring])
                out[rows] = np.add(values, out[rows], out=values) if first else values

    def analyze(
        self, maps: Array, lmax: int, orders: int, weights: Array | None = None
    ) -> Iterator[tuple[int, Array]]:
        """Plain quadrature of IQU maps (pixels, 3, n), for so many `orders` m at a time.

        Yields the first m, and a_ℓm [m − first, T | E+iB | E−iB, ℓ − first, map] in a buffer
        that is used again. Where ℓ < m it holds no value. `weights` is (pixels, 3).

        For purification, `weights` has four more columns: the real and imaginary parts of a spin-1
        and of a spin-2 weight. Q + iU times the conjugate of each gives two more fields, which are
        transformed as E+iB and E−iB are, with the other `SPINS`.
        """
        weights = np.ones((len(maps), 3)) if weights is None else weights
        spins, multipoles = SPINS[: weights.shape[1]], Multipoles(0, lmax + 1)
        buffer = AlmBuffer(orders, len(spins), lmax, maps.shape[2])
        areas = np.repeat(self.grid.ring_areas, np.diff(self._bounds)).astype(np.float32)
        weights = np.ascontiguousarray(areas[:, None] * weights, dtype=np.float32)
        if self._extent is None and self._effort.analyzes_by_ducc0(lmax, len(spins), maps.shape[2]):
            found = self._whole.analyze(maps, lmax, weights).transpose(1, 2, 0)
            for first in range(0, lmax + 1, orders):
                alm = buffer.run(first)
                for offset, own in enumerate(alm):
                    start, stop = multipoles.starts[first + offset : first + offset + 2]
                    own[:, offset:] = found[:, start:stop]
                yield first, alm
            return
        for first, phases in self._analyze_rings(maps, lmax, orders, weights):
            alm = buffer.run(first)
            for offset in range(len(alm)):
                for spin in dict.fromkeys(spins):
                    table = self._harmonics(first + offset, spin, multipoles, _ANALYSIS_TABLE_BYTES)
                    for row in (row for row, own in enumerate(spins) if own == spin):
                        real_product(table, phases[offset, row], alm[offset, row, offset:])
            yield first, alm

    def _analyze_rings(
        self, maps: Array, lmax: int, orders: int, area: Array
    ) -> Iterator[tuple[int, Array]]:
        """The first m and the phases of so many `orders`. Each pass over the maps gives several."""
        maps, count = np.require(maps, np.float32, ["C", "W"]), maps.shape[2]
        for start, phases in self._passes(lmax + 1, area.shape[1], count, orders):
            for ring, (rows, arc) in enumerate(self._arcs):
                arc.analyze(maps[rows], area[rows], start, phases, ring)
            for offset in range(0, len(phases), orders):
                yield start + offset, phases[offset : offset + orders]

    def _harmonics(self, m: int, s: int, multipoles: Multipoles, room: int) -> Array:
        """A table (ℓ, ring). Those of one range of ℓ are kept, if they fit in `room` bytes."""
        if self._multipoles != multipoles:
            self._multipoles, self._tables = multipoles, {}
        table = self._tables.get((m, s))
        if table is None:
            table = self._new_harmonics(m, s, max(m, multipoles.low), multipoles.high)
            if 6 * multipoles.real_coefficients * len(self) < room:
                self._tables[m, s] = table
        return table

    def _of_one(self, ell: int, s: int) -> Array:
        """As `_new_harmonics`, for all m of a single ℓ: (ring, m)."""
        if self._extent is None:
            return harmonics_of_one(ell, s, self.theta)
        angles, shares, width = self._extent
        table = harmonics_of_one(ell, s, angles.ravel()).reshape(*angles.shape, -1)
        across = np.sinc(np.arange(ell + 1) * width / (2 * np.pi))
        return np.asarray(np.einsum("nrm,nr->rm", table, shares) * across, dtype=np.float32)

    def _new_harmonics(self, m: int, s: int, low: int, high: int) -> Array:
        """At the pixels' centres, or their means over pixels that are boxes in θ and φ."""
        if self._extent is None:
            return harmonics(m, s, self.theta, low, high)
        from modemix.sky.recursion import mean_of_nodes

        angles, shares, width = self._extent
        shares = (shares * np.sinc(m * width / (2 * np.pi))).astype(np.float32)
        table = harmonics(m, s, angles.ravel(), low, high).reshape(high - low, *angles.shape)
        if len(shares) == 3:
            return mean_of_nodes(table, shares)
        return np.einsum("lnr,nr->lr", table, shares)

"""One detector's track across the sky: maps are scanned into timestreams along it, and binned."""

from dataclasses import dataclass, replace

import numpy as np

from modemix.grids import Grid
from modemix.native.compiled import compiled, inlined
from modemix.native.vectors import LANES, add_scaled, item, load, prefetch, store, zeros_like
from modemix.observe.timestream.filters.stretch import Stretch
from modemix.observe.timestream.pointing import boresight_frame, point
from modemix.observe.timestream.scans import scan
from modemix.spectra import Array

_PIXEL = 3 * LANES
_CACHE_LINE = 16
#: How many runs early a pixel is fetched.
_AHEAD = 8
_READS = {None: (0, 3), scan.INTENSITY: (0, 1)}


@compiled("i8(i4[::1], b1[::1], i4[:, ::1])")
def _find_runs(pixel: Array, skipped: Array, runs: Array) -> int:
    count, previous = 0, -1
    for i in range(len(pixel)):
        if skipped[i]:
            previous = -1
            continue
        if pixel[i] != previous:
            runs[count, 0], runs[count, 2] = i, pixel[i]
            count, previous = count + 1, pixel[i]
        runs[count - 1, 1] = i + 1
    return count


@inlined
def _fetch_ahead(maps: Array, first: int, runs: Array, run: int, reads: tuple[int, int]) -> None:
    at = first + item(runs, 3 * min(run + _AHEAD, len(runs) - 1) + 2) * _PIXEL
    for offset in range(reads[0] * LANES, reads[1] * LANES, _CACHE_LINE):
        prefetch(maps, at + offset)


@compiled("void(i4[:, ::1], UniTuple(i8, 2), f4[::1], f4[::1], f4[:, :, :, ::1], f4[:, :, ::1])")
def _scan(
    runs: Array, reads: tuple[int, int], q: Array, u: Array, sky: Array, signal: Array
) -> None:
    n, zero = len(q), zeros_like(load(signal, 0, LANES))
    for tile in range(len(signal)):
        first, done, of_i, of_q, of_u = tile * sky.shape[1] * _PIXEL, 0, zero, zero, zero
        for run in range(len(runs)):
            _fetch_ahead(sky, first, runs, run, reads)
            at = first + item(runs, 3 * run + 2) * _PIXEL
            if reads[0] == 0:
                of_i = load(sky, at, LANES)
            if reads[1] == 3:
                of_q, of_u = load(sky, at + LANES, LANES), load(sky, at + 2 * LANES, LANES)
            start, stop = item(runs, 3 * run), item(runs, 3 * run + 1)
            for i in range(done, start):
                store(signal, (tile * n + i) * LANES, zero)
            for i in range(start, stop):
                value = add_scaled(add_scaled(of_i, item(q, i), of_q), item(u, i), of_u)
                store(signal, (tile * n + i) * LANES, value)
            done = stop
        for i in range(done, n):
            store(signal, (tile * n + i) * LANES, zero)


@compiled(
    "void(i4[:, ::1], UniTuple(i8, 2), f4[::1], f4[::1], f4, f4[:, :, ::1], f4[:, :, :, ::1])"
)
def _bin(
    runs: Array,
    reads: tuple[int, int],
    q: Array,
    u: Array,
    weight: float,
    signal: Array,
    maps: Array,
) -> None:
    n, zero = len(q), zeros_like(load(signal, 0, LANES))
    for tile in range(len(signal)):
        first = tile * maps.shape[1] * _PIXEL
        for run in range(len(runs)):
            _fetch_ahead(maps, first, runs, run, reads)
            sum_i = sum_q = sum_u = zero
            for i in range(item(runs, 3 * run), item(runs, 3 * run + 1)):
                value = load(signal, (tile * n + i) * LANES, LANES)
                sum_i = add_scaled(sum_i, 1.0, value)
                sum_q = add_scaled(sum_q, item(q, i), value)
                sum_u = add_scaled(sum_u, item(u, i), value)
            at = first + item(runs, 3 * run + 2) * _PIXEL
            if reads[0] == 0:
                store(maps, at, add_scaled(load(maps, at, LANES), weight, sum_i))
            if reads[1] == 3:
                at += LANES
                store(maps, at, add_scaled(load(maps, at, LANES), weight, sum_q))
                at += LANES
                store(maps, at, add_scaled(load(maps, at, LANES), weight, sum_u))


@compiled("void(i4[:, ::1], f8, f4[::1], f4[::1], f8, f8[:, ::1])")
def _add_normal(
    runs: Array, intensity: float, q: Array, u: Array, weight: float, normal: Array
) -> None:
    for run in range(len(runs)):
        prefetch(normal, 6 * item(runs, 3 * min(run + 2 * _AHEAD, len(runs) - 1) + 2))
        total_q, total_u, qq, qu, uu = 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(runs[run, 0], runs[run, 1]):
            x, y = np.float64(item(q, i)), np.float64(item(u, i))
            total_q, total_u = total_q + x, total_u + y
            qq, qu, uu = qq + x * x, qu + x * y, uu + y * y
        count = runs[run, 1] - runs[run, 0]
        sums = intensity * count, intensity * total_q, intensity * total_u, qq, qu, uu
        for element in range(6):
            normal[runs[run, 2], element] += weight * sums[element]


@dataclass(frozen=True)
class Track:
    """A sample is I + `q` · Q + `u` · U, or of those three only the range that it `reads`."""

    runs: Array  #: (start, stop, pixel) for consecutive samples in one pixel
    reads: tuple[int, int]
    q: Array
    u: Array
    weight: float

    def through(self, rows: Array) -> "Track":
        """With each pixel replaced by its entry in `rows`. Those with −1 are left out."""
        runs = self.runs.copy()
        runs[:, 2] = found = rows[runs[:, 2]]
        return replace(self, runs=runs if found.min(initial=0) >= 0 else runs[found >= 0])

    def scan(self, sky: Array, signal: Array) -> None:
        """From tiles of maps to timestreams [tile, sample, lane], which are 0 between the runs."""
        _scan(self.runs, self.reads, self.q, self.u, sky, signal)

    def bin(self, signal: Array, maps: Array) -> None:
        """Add Pᵀ W `signal` to tiles of maps."""
        _bin(self.runs, self.reads, self.q, self.u, self.weight, signal, maps)

    def add_normal(self, normal: Array) -> None:
        """Add Pᵀ W P to `normal`: (pixels, 6), as II, IQ, IU, QQ, QU, UU."""
        _add_normal(self.runs, 1 - self.reads[0], self.q, self.u, self.weight, normal)


class Tracks:
    """Those of a stretch's rows, over the samples that are mapped, or those that are `scanned`."""

    def __init__(self, stretch: Stretch, grid: Grid) -> None:
        self.stretch, self._grid = stretch, grid
        block, n = stretch.block, stretch.length
        demodulated = block.detectors.stokes is not None
        plate = np.zeros(n) if demodulated else stretch.plate
        self._frame = boresight_frame(replace(block, plate=plate), 0, n)
        self._latest: tuple[bytes, Array, Array] | None = None

    def _pointed(self, quat: Array) -> tuple[Array, Array]:
        """Pixels, and weights for an angle of 0. The three rows of a pseudo-detector share them."""
        key, latest, n = quat.tobytes(), self._latest, self.stretch.length
        if latest is None or latest[0] != key:
            pixel, weights = np.empty(n, np.int32), np.empty((2, n))
            point(self._grid, self._frame, quat / np.linalg.norm(quat), 0.0, 1.0, pixel, *weights)
            self._latest = latest = key, pixel, weights
        return latest[1:]

    def __getitem__(self, row: int) -> Track:
        return self._track(row, self.stretch.flags(row))

    def scanned(self, row: int) -> Track:
        return self._track(row, self.stretch.unscanned(row))

    def _track(self, row: int, skipped: Array) -> Track:
        plane, n = self.stretch.block.detectors, self.stretch.length
        stokes = None if plane.stokes is None else int(plane.stokes[row])
        angle, efficiency = plane.angle[row], plane.efficiency[row]
        if stokes is not None:
            angle = np.pi / 4 * (stokes == scan.PLANE_U) - scan.roll(plane.quats[row])
        (pixel, weights), runs = self._pointed(plane.quats[row]), np.empty((n, 3), np.int32)
        runs = runs[: _find_runs(pixel, skipped, runs)]
        if stokes in (scan.INTENSITY, scan.SKY_Q, scan.SKY_U):
            reads = efficiency * np.equal(stokes, [scan.SKY_Q, scan.SKY_U])
            q, u = (np.full(n, one, np.float32) for one in reads)
        else:
            cos, sin = efficiency * np.cos(2 * angle), efficiency * np.sin(2 * angle)
            q, u = (np.array([[cos, -sin], [sin, cos]]) @ weights).astype(np.float32)
        return Track(runs, _READS.get(stokes, (1, 3)), q, u, plane.weight[row])

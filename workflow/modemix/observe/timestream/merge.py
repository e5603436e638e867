"""Turn a block of pointing into V = Pᵀ W^½ Q, with consecutive samples in one pixel merged.

The sums are exact in the polarization angle, so a spinning half-wave plate needs no special case.
Twins, which are orthogonal detectors that are otherwise alike, share their entries: their sum reads
I alone, and their difference Q and U alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.native.compiled import compiled
from modemix.native.vectors import add_scaled, item, load, store, zeros_like
from modemix.observe.timestream.kernel import ENTRY, TEMPLATES
from modemix.observe.timestream.pointing import GridNumbers, boresight_frame, point_on
from modemix.observe.timestream.scans.scan import Block, unused
from modemix.observe.timestream.templates import continued, orthonormal, reweigh
from modemix.spectra import Array

# A vector of 8 holds the six templates; the two spare lanes spill onto the next row of V.
_WIDTH = 8
_SAME_SIGHT, _ALIKE = 1e-14, 1e-12


@dataclass(frozen=True)
class Merged:
    """Entries of V. A row of `sweeps` has three half-open ranges for one timestream's sweep.

    The first entries are fitted, and the last are mapped: they overlap in the samples that are
    both. Between them stands the range of I, Q and U that it reads.
    """

    sweeps: Array
    pixels: Array
    v: Array


@compiled("f8(f8[::1], f8[::1])")
def _roll(one: Array, two: Array) -> float:
    """The angle from one detector to another about the line of sight that they share, or NaN."""
    x = one[3] * two[0] - one[0] * two[3] - one[1] * two[2] + one[2] * two[1]
    y = one[3] * two[1] + one[0] * two[2] - one[1] * two[3] - one[2] * two[0]
    z = one[3] * two[2] - one[0] * two[1] + one[1] * two[0] - one[2] * two[3]
    return 2 * np.arctan2(z, (one * two).sum()) if np.hypot(x, y) < _SAME_SIGHT else np.nan


@compiled("void(f8, f8, f8[::1], f8[::1])")
def _turn(angle: float, gain: float, q: Array, u: Array) -> None:
    cos, sin = gain * np.cos(2 * angle), gain * np.sin(2 * angle)
    for i in range(len(q)):
        q[i], u[i] = cos * q[i] - sin * u[i], sin * q[i] + cos * u[i]


@compiled("b1(i8, f8[:, ::1], f8[::1], f8[::1], f8[::1], b1[:, :], b1[:, :])")
def _has_twin(
    d: int, quats: Array, angle: Array, efficiency: Array, weight: Array, one: Array, two: Array
) -> bool:
    """Whether the next detector is the twin of `d`, with two sets of flags."""
    if d + 1 == len(quats) or weight[d] != weight[d + 1] or efficiency[d] != efficiency[d + 1]:
        return False
    is_alike = abs(np.cos(_roll(quats[d], quats[d + 1]) + angle[d + 1] - angle[d])) < _ALIKE
    for i in range(one.shape[1] * is_alike):
        if one[d, i] != one[d + 1, i] or two[d, i] != two[d + 1, i]:
            return False
    return bool(is_alike)


@compiled("i8(i4[::1], b1[::1], i8[::1])")
def _runs(pixel: Array, flags: Array, edges: Array) -> int:
    """Find where the pixel changes, flagged samples counting as pixel −1; return the runs."""
    count, previous = 0, -2
    for i in range(len(pixel)):
        pixel[i] = -1 if flags[i] else pixel[i]
        edges[count] = i
        count += pixel[i] != previous
        previous = pixel[i]
    edges[count] = len(pixel)
    return count


@compiled(
    "i8(f8[:, ::1], f8[:, ::1], i4[::1], f8[::1], f8[::1], i8[::1], i4[::1], i8, i4[::1], f4[::1])"
)
def _sum_runs(
    basis: Array,
    mixing: Array,
    pixel: Array,
    q: Array,
    u: Array,
    edges: Array,
    rows: Array,
    entry: int,
    pixels: Array,
    v: Array,
) -> int:
    """Append an entry for each unflagged run, of six templates; return how many there are now."""
    n, zero = len(pixel), zeros_like(load(mixing, 0, _WIDTH))
    m0, m1, m2 = (
        load(mixing, 0, _WIDTH),
        load(mixing, _WIDTH, _WIDTH),
        load(mixing, 2 * _WIDTH, _WIDTH),
    )
    m3, m4 = load(mixing, 3 * _WIDTH, _WIDTH), load(mixing, 4 * _WIDTH, _WIDTH)
    m5 = load(mixing, 5 * _WIDTH, _WIDTH)
    for run in range(len(edges) - 1):
        if item(pixel, item(edges, run)) < 0:
            continue
        sum_i = sum_q = sum_u = zero
        for i in range(item(edges, run), item(edges, run + 1)):
            templates = add_scaled(zero, item(basis, i), m0)
            templates = add_scaled(templates, item(basis, n + i), m1)
            templates = add_scaled(templates, item(basis, 2 * n + i), m2)
            templates = add_scaled(templates, item(basis, 3 * n + i), m3)
            templates = add_scaled(templates, item(basis, 4 * n + i), m4)
            templates = add_scaled(templates, item(basis, 5 * n + i), m5)
            sum_i = add_scaled(sum_i, 1.0, templates)
            sum_q = add_scaled(sum_q, item(q, i), templates)
            sum_u = add_scaled(sum_u, item(u, i), templates)
        store(v, entry * ENTRY, sum_i)
        store(v, entry * ENTRY + TEMPLATES, sum_q)
        store(v, entry * ENTRY + 2 * TEMPLATES, sum_u)
        pixels[entry] = item(rows, item(pixel, item(edges, run)))
        entry += 1
    return entry


@compiled("void(i4[::1], f8[::1], f8[::1], i8[::1], i4[::1], UniTuple(f8, 2), f8[:, ::1])")
def _add_runs(
    pixel: Array,
    q: Array,
    u: Array,
    edges: Array,
    rows: Array,
    weights: tuple[float, float],
    normal: Array,
) -> None:
    """Add one detector's unflagged runs to `normal`: (rows, 6), as II, IQ, IU, QQ, QU, UU.

    The second of the `weights` is that of IQ and IU.
    """
    weight, across = weights
    for run in range(len(edges) - 1):
        start, stop = edges[run], edges[run + 1]
        row = rows[pixel[start]] if pixel[start] >= 0 else -1
        if row < 0:
            continue
        iq, iu, qq, qu, uu = 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(start, stop):
            x, y = item(q, i), item(u, i)
            iq, iu, qq, qu, uu = iq + x, iu + y, qq + x * x, qu + x * y, uu + y * y
        normal[row, 0] += weight * (stop - start)
        normal[row, 1] += across * iq
        normal[row, 2] += across * iu
        normal[row, 3] += weight * qq
        normal[row, 4] += weight * qu
        normal[row, 5] += weight * uu


@compiled("i8(i4[::1], b1[::1], b1[::1], i4[:, ::1], i8[:, ::1], i8[::1])")
def _by_use(
    pixel: Array, unfitted: Array, unmapped: Array, pixels: Array, edges: Array, counts: Array
) -> int:
    """`_runs` of the samples that are only fitted, that are fitted and mapped, and only mapped.

    Returns how many are only mapped.
    """
    skipped, left = np.empty(len(pixel), np.bool_), 0
    for use in range(3):
        left = 0
        for i in range(len(pixel)):
            skipped[i] = (unfitted[i] != (use == 2)) | (unmapped[i] != (use == 0))
            pixels[use, i] = pixel[i]
            left += not skipped[i]
        counts[use] = _runs(pixels[use], skipped, edges[use]) + 1 if left else 1
    return left


@compiled(
    "i8(UniTuple(f8, 4), f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1], b1[:, ::1],"
    " b1[:, ::1], i8, i8, i4[::1], i8[:, ::1], i8, i4[::1], f4[::1], f8[:, ::1])"
)
def _merge_sweep(
    grid: GridNumbers,
    frame: Array,
    abscissa: Array,
    quats: Array,
    angle: Array,
    efficiency: Array,
    weight: Array,
    flags: Array,
    filter_flags: Array,
    first: int,
    wanted: int,
    rows: Array,
    spans: Array,
    last: int,
    pixels: Array,
    v: Array,
    normal: Array,
) -> int:
    """Append one sweep of every detector to V, after row `last` of its `spans`; return the new one.

    `filter_flags` is empty if they are the `flags`. Unless `normal` is, the sweep is added to it.
    """
    n, has_two = len(abscissa), len(filter_flags) > 0
    pixel, edges = np.empty(n, np.int32), np.empty(n + 1, np.int64)
    each, each_edges = np.empty((3, n), np.int32), np.empty((3, n + 1), np.int64)
    q, u, x, counts = np.empty(n), np.empty(n), np.empty(n), np.ones(3, np.int64)
    own, common = np.empty((wanted + TEMPLATES, n)), np.zeros((TEMPLATES, n))
    mixing, idle = np.empty((TEMPLATES, _WIDTH)), np.ones(n, np.bool_)
    unfitted = filter_flags if has_two else flags
    for d in range(len(quats)):
        flagged, unmapped = unfitted[d, first : first + n], flags[d, first : first + n]
        for i in range(n):
            idle[i] &= flagged[i] & unmapped[i]
    # Detectors differ in few flags, so most need only mix a basis that they have in common.
    shared = wanted <= TEMPLATES and orthonormal(abscissa, idle, x, common, wanted) == wanted
    aimed, held, twins = np.empty(n, np.int32), -1, False
    both_sets = flags[:, first : first + n], unfitted[:, first : first + n]
    for d in range(len(quats)):
        if twins or not weight[d] > 0:
            twins = False
            continue
        twins = _has_twin(d, quats, angle, efficiency, weight, *both_sets)
        weights = (2 * weight[d], 0.0) if twins else (weight[d], weight[d])
        flagged, unmapped, beyond = unfitted[d, first : first + n], flags[d, first : first + n], 0
        # The second detector of a pair has the first one's pixels, and its weights turned.
        roll = _roll(quats[held], quats[d]) if held >= 0 and efficiency[held] != 0 else np.nan
        if np.isnan(roll):
            point_on(grid, frame, quats[d], angle[d], efficiency[d], aimed, q, u)
        else:
            _turn(roll + angle[d] - angle[held], efficiency[d] / efficiency[held], q, u)
        held = d
        for i in range(n):
            pixel[i] = aimed[i]
        if has_two:
            beyond = _by_use(pixel, flagged, unmapped, each, each_edges, counts)
        runs, basis, found = edges[: _runs(pixel, flagged, edges) + 1], common, wanted
        both, in_both = (each[1], each_edges[1, : counts[1]]) if has_two else (pixel, runs)
        if len(normal):
            _add_runs(both, q, u, in_both, rows, weights, normal)
            _add_runs(each[2], q, u, each_edges[2, : counts[2]], rows, weights, normal)
        if not (shared and reweigh(common, wanted, pixel, runs, mixing)):
            if beyond:
                found = continued(abscissa, flagged, own[:wanted])
            else:
                found = orthonormal(abscissa, flagged, x, own, wanted)
            basis, mixing = own, np.eye(TEMPLATES, _WIDTH)
            basis[found : -(-found // TEMPLATES) * TEMPLATES] = 0
        mixing *= np.sqrt(weights[0])
        for low in range(0, found, TEMPLATES):
            entry, last = spans[last, -1], last + 1
            spans[last, 0], spans[last, 2], spans[last, 3] = entry, 0, 3
            for use, end in enumerate((4, 1, 5)):
                at, cuts = (
                    (both, in_both) if use == 1 else (each[use], each_edges[use, : counts[use]])
                )
                entry = _sum_runs(basis[low:], mixing, at, q, u, cuts, rows, entry, pixels, v)
                spans[last, end] = entry
            if twins:
                spans[last + 1], last = spans[last], last + 1
                spans[last - 1, 3] = spans[last, 2] = 1
    return last


@compiled(
    "void(UniTuple(f8, 4), f8[:, ::1], f8[:, ::1], f8[::1], f8[::1], f8[::1], b1[:, ::1], i8,"
    " f8[:, ::1])"
)
def _cover_sweep(
    grid: GridNumbers,
    frame: Array,
    quats: Array,
    angle: Array,
    efficiency: Array,
    weight: Array,
    flags: Array,
    first: int,
    normal: Array,
) -> None:
    n = frame.shape[1]
    pixel, q, u = np.empty(n, np.int32), np.empty(n), np.empty(n)
    for d in range(len(quats)):
        point_on(grid, frame, quats[d], angle[d], efficiency[d], pixel, q, u)
        for i in range(n):
            if not flags[d, first + i]:
                p, w = pixel[i], weight[d]
                normal[p, 0] += w
                normal[p, 1] += w * q[i]
                normal[p, 2] += w * u[i]
                normal[p, 3] += w * q[i] * q[i]
                normal[p, 4] += w * q[i] * u[i]
                normal[p, 5] += w * u[i] * u[i]


def _sweeps(block: Block) -> Iterator[tuple[int, int, Array]]:
    for start, stop in block.sweeps:
        if stop > start:
            yield start, stop, boresight_frame(block, start, stop)


def _detector_arrays(block: Block) -> tuple[Array, ...]:
    plane = block.detectors
    quats = plane.quats / np.sqrt(np.einsum("ij,ij->i", plane.quats, plane.quats))[:, None]
    floats = (quats, plane.angle, plane.efficiency, plane.weight)
    return (
        *(np.array(values, dtype=np.float64, order="C") for values in floats),
        np.require(block.flags, dtype=bool, requirements=["C", "W"]),
    )


def _abscissa(block: Block, start: int, stop: int, name: str) -> Array:
    """Azimuth or time along a sweep, from its first usable sample and without jumps of 2π."""
    values = (block.azimuth if name == "azimuth" else block.time)[start:stop]
    used = ~unused(block, slice(start, stop)).all(axis=0)
    x = np.where(used, values, first := values[used.argmax()] if used.any() else 0.0) - first
    if name == "azimuth" and x.max() - x.min() > np.pi:
        x[used] = np.unwrap(x[used])
    return x


@takes_nside
def add_coverage(block: Block, grid: Grid, normal: Array) -> None:
    """Add the block's Pᵀ W P to `normal`: (npix, 6), as II, IQ, IU, QQ, QU, UU."""
    arrays = _detector_arrays(block)
    for start, _, frame in _sweeps(block):
        _cover_sweep(grid.pointing_numbers, frame, *arrays, start, normal)


@takes_nside
class Merger:
    """Builds V for many blocks at a time, in buffers that the next call overwrites.

    `rows` gives each pixel of the sphere its row in the maps. With `counted` rows, it also sums
    their N into `normal`, which spares a pass over the pointing.
    """

    def __init__(
        self, grid: Grid, rows: Array, order: int, abscissa: str, counted: int = 0
    ) -> None:
        self.normal = np.zeros((counted, 6))
        self._grid, self._rows = grid.pointing_numbers, rows
        self._templates, self._abscissa = order + 1, abscissa
        self._pixels, self._v = np.empty(0, np.int32), np.empty(0, np.float32)

    def merge(self, blocks: Iterator[Block], enough: int) -> Merged | None:
        """Take blocks until V has `enough` entries. None if there was no block left."""
        spans, entries = [], 0
        for block in blocks:
            own = self._append(block, entries, enough)
            spans.append(own[1:])
            if (entries := own[-1, -1]) >= enough:
                break
        if not spans:
            return None
        sweeps, pixels = np.concatenate(spans), self._pixels[:entries]
        # Sweeps that have an end in common share most pixels, which are then still in the cache.
        order = np.argsort(pixels[sweeps[:, :2] - [0, 1]].min(axis=1), kind="stable")
        return Merged(sweeps[order], pixels, self._v[: entries * ENTRY])

    def _append(self, block: Block, entries: int, enough: int) -> Array:
        """Add a block after the first `entries`, and return a row of those, and its sweeps."""
        passes = -(-self._templates // TEMPLATES)
        most = enough + passes * block.flags.size + 1
        if len(self._pixels) < most:
            pixels, v = np.empty(most, np.int32), np.empty(most * ENTRY, np.float32)
            pixels[:entries], v[: entries * ENTRY] = (
                self._pixels[:entries],
                self._v[: entries * ENTRY],
            )
            self._pixels, self._v = pixels, v
        spans = np.full((passes * len(block.sweeps) * len(block.flags) + 1, 6), entries, np.int64)
        arrays, sweeps = _detector_arrays(block), 0
        unfitted = block.flags[:0] if block.filter_flags is None else block.filter_flags
        unfitted = np.require(unfitted, dtype=bool, requirements=["C", "W"])
        for start, stop, frame in _sweeps(block):
            sweeps = _merge_sweep(
                self._grid,
                frame,
                _abscissa(block, start, stop, self._abscissa),
                *arrays,
                unfitted,
                start,
                self._templates,
                self._rows,
                spans,
                sweeps,
                self._pixels,
                self._v,
                self.normal,
            )
        return spans[: sweeps + 1]

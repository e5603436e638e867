"""Quick looks at part of a scan, before any job: what it sees, how large it is, and its speed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from modemix.grids import Grid
from modemix.native.timing import processor_seconds
from modemix.native.vectors import LANES
from modemix.observe.coverage import Coverage, well_conditioned
from modemix.observe.kind import Workload, colatitudes_of
from modemix.observe.timestream.filters.chain import Chain
from modemix.observe.timestream.filters.stretch import Stretch
from modemix.observe.timestream.kernel import empty_tiles, stokes_present
from modemix.observe.timestream.merge import Merger
from modemix.observe.timestream.observer import ENTRIES_AT_A_TIME, Timestream, cover_block
from modemix.observe.timestream.scans.scan import (
    Block,
    Scan,
    WholeScan,
    WithWitnesses,
    is_demodulated,
    some_rows,
)
from modemix.observe.timestream.scans.thinning import finest
from modemix.spectra import Array

# Of a long flight only this much is looked at, and judged on coarse pixels.
_MOST_SAMPLES, _MOST_PIXELS, _COARSE_NSIDE = 5e7, 10**6, 16
_PROBE_BLOCKS = 60
_TIMED_SAMPLES = 10**7
_TIMED_CHAIN_SAMPLES, _TIMED_ROWS, _TIMED_TILES = 5 * 10**5, 6, 4
# Bytes for each sample of a block's length: its boresight, and one detector's tracks and signal.
_BYTES_PER_TIME = 400
# A sample with witnesses reads three times the detectors that it maps, and few share a boresight.
_WITH_WITNESSES = 2.5


@dataclass(frozen=True)
class ChainWorkload(Workload):
    """With what a chain of filters needs beyond one polynomial."""

    slowness: float = 1
    filters_mb: float = 0  #: for each thread


def _add_normal(block: Block, grid: Grid, packed: Array) -> None:
    cover_block(block, grid, packed, np.empty(len(packed), np.float32), None)


def seen_pixels(
    scan: Scan, grid: Grid, pixels: Array, rcond: float, enough: Callable[[Array], bool]
) -> Array:
    """Which of the `pixels` a scan sees well, reading no more of it than is `enough`."""
    if scan.samples > _MOST_SAMPLES and len(pixels) > _MOST_PIXELS:
        coarse = grid.coarsened(_COARSE_NSIDE)
        cells, places = np.unique(grid.cells_of(pixels, coarse), return_inverse=True)
        return seen_pixels(scan, coarse, cells, rcond, lambda seen: enough(seen[places]))[places]
    packed, samples, look = np.zeros((grid.count, 6)), 0, 2e6
    order = np.random.default_rng(0).permutation(len(scan))
    for index in order:
        block = scan.block(int(index))
        _add_normal(block, grid, packed)
        samples += block.flags.size
        if samples < min(look, _MOST_SAMPLES) and index != order[-1]:
            continue
        look *= 2
        seen = well_conditioned(Coverage.from_packed(packed).on(pixels), rcond)
        if index == order[-1] or enough(seen):
            return seen
        if samples >= _MOST_SAMPLES:
            break
    coarse, hit = grid.coarsened(_COARSE_NSIDE), np.flatnonzero(packed[:, 0])
    return np.isin(grid.cells_of(pixels, coarse), grid.cells_of(hit, coarse))


def _filters_mb(scan: WholeScan, chain: Chain) -> float:
    from modemix.observe.timestream.filters.run import GATHERED_BYTES

    _, rows, length = chain.in_units(scan).sizes.max(axis=0).tolist()
    fixed, per_map = np.sum([one.held(rows, length) for one in chain.filters], axis=0)
    gathered = max(GATHERED_BYTES, 2 * LANES * per_map) if per_map else 0
    return float(fixed + gathered + (2 * rows + _BYTES_PER_TIME) * length) / 1e6


def workload(scan: WholeScan, grid: Grid, chain: Chain, threads: int) -> Workload:
    """A scan's size, from some of its blocks."""
    chosen = np.random.default_rng(0).permutation(len(scan))[:_PROBE_BLOCKS].tolist()
    # Coarse pixels, which a few blocks are enough to fill.
    coarse, sphere = grid.coarsened(64), grid.count
    packed = np.zeros((coarse.count, 6))
    for block in map(scan.block, chosen):
        _add_normal(block, coarse, packed)
    footprint = int(sphere * (packed[:, 0] > 0).mean())
    angles = colatitudes_of(coarse, np.flatnonzero(packed[:, 0]))
    if chain.short_form is None or (chain.filters and is_demodulated(scan)):
        units = chain.in_units(scan)
        slowness = chain.slowness * (1 if finest(units) is units else _WITH_WITNESSES)
        needs = slowness, _filters_mb(scan, chain)
        return ChainWorkload(footprint, scan.samples, False, *needs, colatitudes=angles)
    merger = Merger(grid, np.zeros(sphere, np.int32), chain.short_form[0] or 0, "time")
    merged = merger.merge(map(scan.block, chosen[:10]), ENTRIES_AT_A_TIME)
    entries = len(merged.pixels) * len(scan) / len(chosen[:10]) if merged else 0
    return Workload(
        footprint, scan.samples, entries < ENTRIES_AT_A_TIME * threads, colatitudes=angles
    )


@dataclass(frozen=True)
class _Excerpt:
    """Some blocks of a scan."""

    scan: Scan
    indices: range

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def samples(self) -> int:
        return self.scan.samples * len(self) // len(self.scan)

    def block(self, index: int) -> Block:
        return self.scan.block(self.indices[index])


def excerpt(scan: Scan, grid: Grid) -> Scan:
    """A part of a scan that is long enough to time."""
    # Finer pixels cost more time and memory, but too few sweeps would not share them in the cache.
    wanted = _TIMED_SAMPLES * min(1, 384 / (grid.band_limit + 1)) ** 0.5
    blocks = min(len(scan), max(1, int(wanted * len(scan) / scan.samples)))
    first = (len(scan) - blocks) // 3
    return _Excerpt(scan, range(first, first + blocks))


class _Blocks:
    """A `Scan` in memory."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks = blocks
        self.samples = sum(len(block.time) * int(Stretch(block).mapped.sum()) for block in blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def block(self, index: int) -> Block:
        return self._blocks[index]


def chain_excerpt(scan: Scan) -> Scan:
    """As `excerpt`. One block can be a long observation, so only some of its rows are kept."""
    blocks, left = [], _TIMED_CHAIN_SAMPLES
    for block in map(scan.block, range(len(scan) // 3, len(scan))):
        most = max(_TIMED_ROWS, _TIMED_CHAIN_SAMPLES // len(block.time))
        rows = slice(None if isinstance(block.detectors, WithWitnesses) else most)
        blocks.append(some_rows(block, rows))
        if (left := left - blocks[-1].flags.size) < _TIMED_CHAIN_SAMPLES / 2:
            break
    return _Blocks(blocks)


def time_chain(observer: Timestream, mask: Array) -> dict[str, Any]:
    """As `time_kernel`, for a chain of filters: a line through the times of few and more maps."""
    hit, samples = observer.coverage.pixels, observer.scan.samples
    pixels = np.intersect1d(mask, hit)
    sky, binned = (empty_tiles(len(some), _TIMED_TILES * LANES) for some in (hit, pixels))
    sky[:] = 1
    one = processor_seconds(lambda: observer.add_filtered(sky[:1], binned[:1], pixels))
    more = processor_seconds(lambda: observer.add_filtered(sky, binned, pixels))
    tile = float(np.clip((more - one) / (_TIMED_TILES - 1), more / _TIMED_TILES / 4, one))
    return {"merge": (one - tile) / samples, "kernel": tile / samples / LANES, "lanes": LANES}


def _merging_seconds(observer: Timestream, counted: int) -> float:
    """With buffers that are reused, as in a job: the first touch of their pages is not counted."""
    merger, scan = observer.merger(counted), observer.scan

    def merge_all() -> None:
        remaining = map(scan.block, range(len(scan)))
        while merger.merge(remaining, ENTRIES_AT_A_TIME):
            pass

    return processor_seconds(merge_all)


def time_kernel(observer: Timestream, mask: Array, *, counting: bool) -> dict[str, Any]:
    """Seconds per sample to make V, and per sample and map to apply it on the `mask`'s pixels."""
    pixels, samples = np.intersect1d(mask, observer.coverage.pixels), observer.scan.samples
    sky, removed = (empty_tiles(len(some), LANES) for some in (observer.coverage.pixels, pixels))
    merge = _merging_seconds(observer, counting * len(observer.coverage.pixels))
    # The kernel's time is lost in the noise of the merging's, unless V is made beforehand.
    observer.hold_pointing()
    kernel = -processor_seconds(lambda: observer.add_removed(sky[:0], removed[:0], pixels))
    # A third of the columns' skies are pure T, and the others pure E or B.
    for share, stokes in (1 / 3, [[1], [0], [0]]), (2 / 3, [[0], [1], [1]]):
        sky[:] = stokes
        once_per_job = processor_seconds(lambda: stokes_present(sky[0]))
        whole = processor_seconds(lambda: observer.add_removed(sky, removed, pixels))
        kernel += share * (whole - once_per_job)
    return {"merge": merge / samples, "kernel": max(kernel, 0) / samples / LANES, "lanes": LANES}

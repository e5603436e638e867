"""Quick looks at part of a scan, before any job: what it sees, how large it is, and its speed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from modemix.native.timing import processor_seconds
from modemix.native.vectors import LANES
from modemix.observe.coverage import Coverage, well_conditioned
from modemix.observe.kind import Workload
from modemix.observe.timestream.kernel import empty_tiles, stokes_present
from modemix.observe.timestream.merge import Merger, add_coverage
from modemix.observe.timestream.observer import ENTRIES_AT_A_TIME, Timestream
from modemix.observe.timestream.scan import Block, Scan
from modemix.sky.pixels import pixel_count
from modemix.spectra import Array

# Of a long flight only this much is looked at, and judged on coarse pixels.
_MOST_SAMPLES, _COARSE_NSIDE = 5e7, 16
_PROBE_BLOCKS = 60
_TIMED_SAMPLES = 10**7


def seen_pixels(
    scan: Scan, nside: int, pixels: Array, rcond: float, enough: Callable[[Array], bool]
) -> Array:
    """Which of the `pixels` a scan sees well, reading no more of it than is `enough`."""
    packed, samples, look = np.zeros((pixel_count(nside), 6)), 0, 2e6
    order = np.random.default_rng(0).permutation(len(scan))
    for index in order:
        block = scan.block(int(index))
        add_coverage(block, nside, packed)
        samples += block.flags.size
        if samples < min(look, _MOST_SAMPLES) and index != order[-1]:
            continue
        look *= 2
        seen = well_conditioned(Coverage.from_packed(packed).on(pixels), rcond)
        if index == order[-1] or enough(seen):
            return seen
        if samples >= _MOST_SAMPLES:
            break
    base, cell = ducc0.healpix.Healpix_Base(nside, "RING"), max(1, nside // _COARSE_NSIDE) ** 2
    return np.isin(
        base.ring2nest(pixels) // cell, base.ring2nest(np.flatnonzero(packed[:, 0])) // cell
    )


def workload(scan: Scan, nside: int, order: int, threads: int) -> Workload:
    """A scan's size, from some of its blocks."""
    chosen = np.random.default_rng(0).permutation(len(scan))[:_PROBE_BLOCKS].tolist()
    # Coarse pixels, which a few blocks are enough to fill.
    coarse, sphere = min(nside, 64), pixel_count(nside)
    packed = np.zeros((pixel_count(coarse), 6))
    for block in map(scan.block, chosen):
        add_coverage(block, coarse, packed)
    merger = Merger(nside, np.zeros(sphere, np.int32), order, "time")
    merged = merger.merge(map(scan.block, chosen[:10]), ENTRIES_AT_A_TIME)
    entries = len(merged.pixels) * len(scan) / len(chosen[:10]) if merged else 0
    footprint = int(sphere * (packed[:, 0] > 0).mean())
    return Workload(footprint, scan.samples, entries < ENTRIES_AT_A_TIME * threads)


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


def excerpt(scan: Scan, nside: int) -> Scan:
    """A part of a scan that is long enough to time."""
    # Finer pixels cost more time and memory, but too few sweeps would not share them in the cache.
    wanted = _TIMED_SAMPLES * min(1, 128 / nside) ** 0.5
    blocks = min(len(scan), max(1, int(wanted * len(scan) / scan.samples)))
    first = (len(scan) - blocks) // 3
    return _Excerpt(scan, range(first, first + blocks))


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

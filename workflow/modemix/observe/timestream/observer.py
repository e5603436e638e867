"""Re-observation at the full sample rate: scan, filters and binned mapmaker.

One polynomial needs no timestream. With N = Pᵀ W P and V = Pᵀ W^½ Q, where Q holds a sweep's
orthonormal polynomials,

    m_out = N⁻¹ Pᵀ W (1 − Q Qᵀ) P m = m − N⁻¹ Σ_sweeps V Vᵀ m.

With two sets of flags, the V on the right is over the filter's samples, and that on the left over
the map's. Any other chain of filters F gives m_out = N⁻¹ Pᵀ W F P m, by way of `filters/run.py`.
"""

from collections.abc import Callable, Iterator, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from modemix.errors import InputError
from modemix.grids import Grid, takes_nside
from modemix.grids.pixels import rows_in, select
from modemix.native.vectors import LANES
from modemix.observe.coverage import Coverage, invert, unpack
from modemix.observe.interface import CHUNK_BYTES, Skies
from modemix.observe.ranks import Ranks
from modemix.observe.timestream.filters.base import Filter
from modemix.observe.timestream.filters.chain import Chain
from modemix.observe.timestream.kernel import (
    empty_tiles,
    fill_tiles,
    join_tiles,
    project,
    stokes_present,
    subtract_from_sky,
)
from modemix.observe.timestream.merge import Merged, Merger, add_coverage
from modemix.observe.timestream.scans.scan import (
    Block,
    Scan,
    WholeScan,
    WithWitnesses,
    is_demodulated,
)
from modemix.spectra import Array

#: Entries of V that a thread holds. The more, the more often a tile's pixel is used while cached.
ENTRIES_AT_A_TIME = 2_000_000
_MOST_SAMPLES_PER_ENTRY = 50
_STALE = (
    "The pointing hits pixels that its coverage does not hold. "
    "If a pointing file changed during the run, start the run again."
)


def cover_block(block: Block, grid: Grid, packed: Array, read: Array, chain: Chain | None) -> None:
    """Add a block's N to `packed`, (npix, 6). Pixels that N may miss are set in `read`."""
    is_plain = block.detectors.stokes is None and not isinstance(block.detectors, WithWitnesses)
    if is_plain and block.filter_flags is None and not (chain and chain.reads_flagged):
        add_coverage(block, grid, packed)
        return
    from modemix.observe.timestream.filters.run import add_chain_coverage

    add_chain_coverage(chain or Chain([]), block, grid, packed, read)


@takes_nside
def measure_coverage(
    scan: Scan, grid: Grid, threads: int = 1, ranks: Ranks | None = None, chain: Chain | None = None
) -> Coverage:
    """One pass over the pointing, which threads and ranks share. A `chain` may demodulate it."""

    def sums(indices: Array) -> tuple[Array, Array]:
        packed, read = np.zeros((grid.count, 6)), np.zeros(grid.count, np.float32)
        for index in indices.tolist():
            cover_block(scan.block(index), grid, packed, read, chain)
        return packed, read

    ranks = ranks or Ranks()
    with ThreadPoolExecutor(threads) as pool:
        (packed, read), *others = pool.map(sums, np.array_split(ranks.share(len(scan)), threads))
    for more, more_read in others:
        packed += more
        read += more_read
    ranks.sum(packed)
    ranks.sum(read)
    pixels = np.flatnonzero((packed[:, 0] > 0) | (read > 0))
    return Coverage(pixels, unpack(packed[pixels]))


@takes_nside
class Timestream:
    """One receiver's scan, filters and mapmaker.

    Parameters
    ----------
    order
        Of the polynomial removed from each detector's sweep; None for no filter.
    abscissa
        What it is a polynomial in: "azimuth" or "time".
    filters
        Those to apply in turn, in place of that polynomial. Unless the scan is a whole `WholeScan`,
        each of its blocks is taken for an observation, with all its detectors.
    rcond
        Pixels whose N has a smaller ratio of least to greatest eigenvalue are dropped.
    coverage
        This scan's `measure_coverage`, if it is already known.
    """

    def __init__(
        self,
        scan: Scan,
        grid: Grid,
        *,
        order: int | None = 5,
        abscissa: str = "azimuth",
        filters: Sequence[Filter] | None = None,
        rcond: float = 1e-3,
        coverage: Coverage | None = None,
        threads: int = 1,
        ranks: Ranks | None = None,
    ) -> None:
        self.chain = Chain.of_order(order, abscissa) if filters is None else Chain(filters)
        if hasattr(scan, "observation"):
            scan = self.chain.in_units(cast(WholeScan, scan))
        self.scan, self.grid = scan, grid
        self.order, self.abscissa = self.chain.short_form or (None, abscissa)
        self.rcond, self.threads, self.ranks = rcond, threads, ranks or Ranks()
        self.coverage = coverage or measure_coverage(scan, grid, threads, self.ranks, self.chain)
        self._counters: list[Merger] = []
        self._held: list[list[Merged]] = []
        self._inverse: tuple[Array, Array] = np.empty(0), np.empty((0, 3, 3))

    @cached_property
    def makes_timestreams(self) -> bool:
        """Whether the filters are more than V can hold."""
        return self.chain.short_form is None or (
            self.order is not None and is_demodulated(self.scan)
        )

    def observe(self, skies: Skies, pixels: Array) -> Array:
        if not np.array_equal(self._inverse[0], pixels):
            self._inverse = pixels.copy(), invert(self.coverage.on(pixels), self.rcond)
        inverse = self._inverse[1]
        kept = np.eye(3) * (inverse[:, :1, :1] != 0)
        return self._combine(skies, pixels, kept, inverse)

    def bin(self, skies: Skies, pixels: Array) -> Array:
        """The filtered timestreams summed into pixels, N m_out, with no pixel dropped."""
        return self._combine(skies, pixels, self.coverage.on(pixels), np.eye(3))

    def bin_and_cover(self, sky: Array, count: int, pixels: Array) -> tuple[Array, Array] | None:
        """`bin` of `count` rendered skies, and N on the `pixels`, from one pass over the pointing.

        The coverage need only name the pixels that the scan may hit. None if it hits others.
        """
        hit, tiles = self.coverage.pixels, empty_tiles(len(pixels), count)
        # The last row counts what falls outside.
        packed = np.zeros((len(hit) + 1, 6))
        if self.makes_timestreams:
            packed[-1, 0] = not self.add_filtered(sky, tiles, pixels, packed)
        else:
            self._counters = [self.merger(len(packed)) for _ in range(self.threads)]
            self.add_removed(sky, tiles, pixels)
            packed, self._counters = np.sum([one.normal for one in self._counters], axis=0), []
        self.ranks.sum(packed)
        if packed[-1, 0]:
            return None
        normal = unpack(select(hit, packed[:-1], pixels))
        self._subtract(sky, tiles, pixels, normal, np.eye(3))
        return join_tiles(tiles, count), normal

    def _combine(self, skies: Skies, pixels: Array, of_sky: Array, of_removed: Array) -> Array:
        """`of_sky` m − `of_removed` Σ V Vᵀ m, for 3 × 3 matrices per pixel."""
        count = len(skies.names)
        if not len(self.coverage.pixels):
            return np.zeros((len(pixels), 3, count), dtype=np.float32)
        sky, tiles = self.render(skies), empty_tiles(len(pixels), count)
        if not self.makes_timestreams:
            self.add_removed(sky, tiles, pixels)
        elif not self.add_filtered(sky, tiles, pixels):
            raise InputError(_STALE)
        self._subtract(sky, tiles, pixels, of_sky, of_removed)
        del sky
        return join_tiles(tiles, count)

    def _subtract(
        self, sky: Array, tiles: Array, pixels: Array, of_sky: Array, of_removed: Array
    ) -> None:
        """Sum the ranks' `tiles`, and replace them by `of_sky` m − `of_removed` times that."""
        hit = self.coverage.pixels
        self.ranks.sum(tiles)
        if self.makes_timestreams:
            # The tiles hold what the filters leave, and not what they remove.
            of_sky, of_removed = np.zeros((3, 3)), -of_removed
        # An unseen pixel gets row 0 of the sky, and its matrices are zero.
        rows = select(hit, np.arange(len(hit)), pixels)
        of_sky, of_removed = (
            np.array(np.broadcast_to(matrices, (len(pixels), 3, 3)), np.float32, order="C")
            for matrices in (of_sky, of_removed)
        )
        self._each(lambda i: subtract_from_sky(of_sky, sky[i], rows, of_removed, tiles[i]), sky)

    def _each(self, work: Callable[[int], Any], things: Sized) -> list[Any]:
        """Do the work for each index of `things`, on this rank's threads."""
        if self.threads == 1:
            return list(map(work, range(len(things))))
        # Each would otherwise start BLAS's own threads.
        with self._libraries.limit(limits=1), ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(work, range(len(things))))

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def render(self, skies: Skies) -> Array:
        """The skies as tiles on the covered pixels. Each thread of each rank makes some rings."""
        hit, mine = self.coverage.pixels, self.ranks.share(len(self.coverage.pixels))
        sky = empty_tiles(len(hit), len(skies.names))
        bounds = np.linspace(mine.start, mine.stop, self.threads + 1).astype(int)
        pieces = [(start, hit[start:stop]) for start, stop in pairwise(bounds) if stop > start]
        step = max(1, CHUNK_BYTES // sky[0].nbytes)

        def fill(tile: int, piece: int) -> None:
            first, pixels = pieces[piece]
            maps = skies.render(pixels, slice(tile * LANES, (tile + step) * LANES))
            fill_tiles(sky[tile : tile + step], maps, first)

        for tile in range(0, len(sky), step):
            self._each(partial(fill, tile), pieces)
        for tile_maps in sky:
            self.ranks.exchange(tile_maps)
        return sky

    def add_removed(self, sky: Array, removed: Array, pixels: Array) -> None:
        """Add this rank's part of Σ V Vᵀ m to tiles on `pixels`. `sky` is on the covered pixels."""
        rows = rows_in(pixels, self.coverage.pixels).astype(np.int32)
        present = [stokes_present(tile) for tile in sky]

        def apply(parts: list[Merged], i: int) -> None:
            for part in parts:
                project(part.sweeps, part.pixels, part.v, sky[i], present[i], rows, removed[i])

        # Threads take whole tiles, so they never write to the same place.
        for parts in self._held or self._loads():
            self._each(partial(apply, parts), sky)

    def add_filtered(
        self, sky: Array, binned: Array, pixels: Array, normal: Array | None = None
    ) -> bool:
        """Add this rank's part of Pᵀ W F P m to tiles on `pixels`, and of N to `normal`.

        `sky` and `normal` are on the covered pixels. False if the pointing leaves those.
        """
        from modemix.observe.timestream.filters.run import Filtering, OutsideCoverage

        rows = rows_in(pixels, self.coverage.pixels).astype(np.int32)
        threads = self.threads, self._each
        filtering = Filtering(
            self.chain, self.grid, (sky, self._rows), (binned, rows), normal, threads
        )
        try:
            # The matrices are small, and BLAS's own threads would only spin.
            with self._libraries.limit(limits=1):
                for index in self.ranks.share(len(self.scan)):
                    filtering.add(self.scan.block(index))
        except OutsideCoverage:
            return False
        return True

    def hold_pointing(self) -> bool:
        """Keep V if all of it fits in one load, and say so: a small batch then costs no more."""
        most = _MOST_SAMPLES_PER_ENTRY * ENTRIES_AT_A_TIME * self.threads
        if self.makes_timestreams or self.scan.samples > most:
            return False
        parts = next(self._loads(), [])
        if all(len(part.pixels) < ENTRIES_AT_A_TIME for part in parts):
            self._held = [parts]
        return self.ranks.agree(bool(self._held))

    def _loads(self) -> Iterator[list[Merged]]:
        """This rank's share of V: one part from each thread at a time."""
        if self.order is None:
            return
        mine = np.array_split(self.ranks.share(len(self.scan)), self.threads)
        streams = [map(self.scan.block, indices.tolist()) for indices in mine]
        mergers = self._counters or [self.merger() for _ in streams]

        def merge(merger: Merger, blocks: Iterator[Block]) -> Merged | None:
            merged = merger.merge(blocks, ENTRIES_AT_A_TIME)
            if merged and merged.pixels.min(initial=0) < 0:
                if not self._counters:
                    raise InputError(_STALE)
                merger.normal[-1, 0] += 1
                np.maximum(merged.pixels, 0, out=merged.pixels)
            return merged

        with ThreadPoolExecutor(self.threads) as pool:
            while parts := list(filter(None, pool.map(merge, mergers, streams))):
                yield parts

    def merger(self, counted: int = 0) -> Merger:
        """A builder of V whose pixels are rows of the coverage."""
        assert self.order is not None
        return Merger(self.grid, self._rows, self.order, self.abscissa, counted)

    @cached_property
    def _rows(self) -> Array:
        rows = np.full(self.grid.count, -1, dtype=np.int32)
        rows[self.coverage.pixels] = np.arange(len(self.coverage.pixels))
        return rows

"""Re-observation at the full sample rate: scan, polynomial filter and binned mapmaker.

With N = Pᵀ W P and V = Pᵀ W^½ Q, where Q holds a sweep's orthonormal polynomials,

    m_out = N⁻¹ Pᵀ W (1 − Q Qᵀ) P m = m − N⁻¹ Σ_sweeps V Vᵀ m.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from modemix.errors import InputError
from modemix.observe.coverage import Coverage, invert, select
from modemix.observe.interface import CHUNK_BYTES, Skies
from modemix.observe.kernel import empty_tiles, fill_tiles, project, stokes_present
from modemix.observe.merge import Merged, Merger, add_coverage
from modemix.observe.ranks import Ranks
from modemix.observe.scan import Scan
from modemix.spectra import Array
from modemix.vectors import LANES

# Blocks merged at a time. A tile's pixels stay in cache from one of them to the next.
_BLOCKS_PER_THREAD = 8


def measure_coverage(scan: Scan, nside: int) -> Coverage:
    """One pass over the pointing."""
    packed = np.zeros((12 * nside**2, 6))
    for index in range(len(scan)):
        add_coverage(scan.block(index), nside, packed)
    return Coverage.from_packed(packed)


class Timestream:
    """One receiver's scan, filter and mapmaker.

    Parameters
    ----------
    order
        Of the polynomial removed from each detector's sweep; None for no filter.
    abscissa
        What it is a polynomial in: "azimuth" or "time".
    rcond
        Pixels whose N has a smaller ratio of least to greatest eigenvalue are dropped.
    coverage
        This scan's `measure_coverage`, if it is already known.
    """

    def __init__(
        self,
        scan: Scan,
        nside: int,
        *,
        order: int | None = 5,
        abscissa: str = "azimuth",
        rcond: float = 1e-3,
        coverage: Coverage | None = None,
        threads: int = 1,
        ranks: Ranks | None = None,
    ) -> None:
        self.scan, self.nside, self.order, self.abscissa = scan, nside, order, abscissa
        self.rcond, self.threads, self.ranks = rcond, threads, ranks or Ranks()
        self.coverage = coverage or measure_coverage(scan, nside)

    def observe(self, skies: Skies, pixels: Array) -> Array:
        inverse = invert(self.coverage.on(pixels), self.rcond)
        kept = np.eye(3) * (inverse[:, :1, :1] != 0)
        return self._combine(skies, pixels, kept, inverse)

    def bin(self, skies: Skies, pixels: Array) -> Array:
        """The filtered timestreams summed into pixels, N m_out, with no pixel dropped."""
        return self._combine(skies, pixels, self.coverage.on(pixels), np.eye(3))

    def _combine(self, skies: Skies, pixels: Array, of_sky: Array, of_removed: Array) -> Array:
        """`of_sky` m − `of_removed` Σ V Vᵀ m, for 3 × 3 matrices per pixel."""
        count, hit = len(skies.names), self.coverage.pixels
        result = np.zeros((len(pixels), 3, count), dtype=np.float32)
        if not len(hit):
            return result
        sky = empty_tiles(len(hit), count)
        step = max(1, CHUNK_BYTES // 4 // sky[0].nbytes)
        for tile in range(0, len(sky), step):
            which = slice(tile * LANES, (tile + step) * LANES)
            fill_tiles(sky[tile : tile + step], skies.render(hit, which))
        removed = empty_tiles(len(pixels), count)
        self.add_removed(sky, removed, pixels)
        self.ranks.sum(removed)
        of_sky, of_removed = of_sky.astype(np.float32), of_removed.astype(np.float32)
        for tile, start in enumerate(range(0, count, LANES)):
            maps = of_sky @ select(hit, sky[tile], pixels) - of_removed @ removed[tile]
            result[:, :, start : start + LANES] = maps[:, :, : count - start]
        return result

    def add_removed(self, sky: Array, removed: Array, pixels: Array) -> None:
        """Add this rank's part of Σ V Vᵀ m to tiles on `pixels`. `sky` is on the covered pixels."""
        if self.order is None:
            return
        mergers = [self.merger() for _ in range(self.threads * _BLOCKS_PER_THREAD)]
        rows = (
            select(pixels, np.arange(1, len(pixels) + 1, dtype=np.int32), self.coverage.pixels) - 1
        )
        mine, present = self.ranks.share(len(self.scan)), [stokes_present(tile) for tile in sky]

        def merge(merger: Merger, index: int) -> Merged:
            merged = merger.merge(self.scan.block(index))
            if merged.pixels.min(initial=0) < 0:
                raise InputError(
                    "The pointing hits pixels that its coverage does not hold. "
                    "If a pointing file changed during the run, start the run again."
                )
            return merged

        def apply(tile: int, blocks: list[Merged]) -> None:
            for block in blocks:
                project(
                    block.starts,
                    block.pixels,
                    block.v,
                    sky[tile],
                    present[tile],
                    rows,
                    removed[tile],
                )

        # Threads take whole tiles, so they never write to the same place.
        with ThreadPoolExecutor(self.threads) as pool:
            for start in range(0, len(mine), len(mergers)):
                blocks = list(pool.map(merge, mergers, mine[start : start + len(mergers)]))
                list(pool.map(apply, range(len(sky)), [blocks] * len(sky)))

    def merger(self) -> Merger:
        """A builder of V whose pixels are rows of the coverage."""
        assert self.order is not None
        return Merger(self.nside, self._rows, self.order, self.abscissa)

    @cached_property
    def _rows(self) -> Array:
        rows = np.full(12 * self.nside**2, -1, dtype=np.int32)
        rows[self.coverage.pixels] = np.arange(len(self.coverage.pixels))
        return rows

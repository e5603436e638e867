"""Maps from several parts of some receivers' scans, which share one synthesis of the skies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from modemix.observe.coverage import Coverage
from modemix.observe.interface import Observed, Part, Skies
from modemix.observe.kind import Setup
from modemix.observe.timestream.observer import Timestream, measure_coverage
from modemix.observe.timestream.scans.scan import DivisibleScan, Scan
from modemix.observe.timestream.scans.thinning import part_of
from modemix.spectra import Array

_PROBE_SAMPLES, _PROBE_SWEEPS, _COARSE_NSIDE = 2e7, 800, 64
# Data of so many times the probe get a second rim of coarse pixels around what that saw.
_FAR_LARGER = 100


class TimestreamParts:
    """`observer` makes the `Timestream` of a scan. The receivers of `scans` have one beam.

    `outline` gives pixels that hold all that the scans hit, if that can be told from their plan.
    """

    def __init__(
        self,
        scans: Mapping[str, tuple[DivisibleScan, float]],
        setup: Setup,
        observer: Callable[[Setup, Scan], Timestream],
        outline: Callable[[], Array] | None = None,
    ) -> None:
        self._scans, self._setup, self._observer, self._outline = scans, setup, observer, outline

    @cached_property
    def _reach(self) -> Array:
        """The pixels that a part is likely to stay within, from a small sample or the outline."""
        scans, grid = [scan for scan, _ in self._scans.values()], self._setup.grid
        by_size = sum(scan.samples for scan in scans) / _PROBE_SAMPLES
        # A sample of a long survey misses the rim, which few detectors reach in few sweeps.
        if self._outline and by_size > 1:
            return self._outline()
        by_sweeps = sum(scan.sizes[:, 0].sum() for scan in scans) / 4 / _PROBE_SWEEPS
        probe = part_of(self._scans, Part(thin=max(1, int(max(by_size, by_sweeps))), key=(0,)))
        coarse = grid.coarsened(_COARSE_NSIDE)
        near = coarse.surroundings(measure_coverage(probe, coarse).pixels, coarse)
        # One pixel beyond the reach triples the cost of a part, and large parts stray further.
        if by_size > _FAR_LARGER:
            near = coarse.surroundings(near, coarse)
        return grid.surroundings(near, coarse)

    def observe(
        self, parts: Sequence[Part], skies: Skies, pixels: Array | None
    ) -> Iterator[Observed]:
        rendered = None
        for index, scan in enumerate(part_of(self._scans, part) for part in parts):
            reach, found = self._reach, None
            # Its N is found on the way.
            guess = Coverage(reach, np.empty((0, 3, 3)))
            observer = self._observer(replace(self._setup, coverage=guess), scan)
            wanted = reach if pixels is None else pixels
            if observer.chain.filters and len(reach):
                rendered = observer.render(skies) if rendered is None else rendered
                found = observer.bin_and_cover(rendered, len(skies.names), wanted)
            if found is None or index == len(parts) - 1:
                rendered = None
            if found is None:
                observer = self._observer(self._setup, scan)
                hit = observer.coverage.pixels
                wanted, self._reach = hit if pixels is None else pixels, np.union1d(reach, hit)
                found = observer.bin(skies, wanted), observer.coverage.on(wanted)
            yield Observed(wanted, *found)

    def takes_small_batches(self) -> bool:
        return False

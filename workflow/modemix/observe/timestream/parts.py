"""Maps from several parts of some receivers' scans, which share one synthesis of the skies."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from modemix.observe.coverage import Coverage
from modemix.observe.interface import Observed, Part, Skies
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.scan import DivisibleScan, Scan
from modemix.observe.timestream.thinning import part_of
from modemix.spectra import Array


class TimestreamParts:
    """`observer` makes the `Timestream` of a scan. The receivers of `scans` have one beam."""

    def __init__(
        self,
        scans: Mapping[str, tuple[DivisibleScan, float]],
        observer: Callable[[Scan], Timestream],
    ) -> None:
        self._scans, self._observer = scans, observer

    def observe(
        self, parts: Sequence[Part], skies: Skies, pixels: Array | None
    ) -> Iterator[Observed]:
        observers = [self._observer(part_of(self._scans, part)) for part in parts]
        hit = np.unique(np.concatenate([one.coverage.pixels for one in observers]))
        sky, pixels = None, hit if pixels is None else pixels
        while observers:
            observer = observers.pop(0)
            observer.coverage = Coverage(hit, observer.coverage.on(hit))
            if sky is None and len(hit):
                sky = observer.render(skies)
            maps = [observer.bin(skies, pixels, sky)]
            if not observers:
                sky = None
            yield Observed(pixels, maps.pop(), observer.coverage.on(pixels))

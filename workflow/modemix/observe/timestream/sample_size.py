"""How thin a band's samples can be, from their crossings per pixel and the pixels they drop."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from modemix.errors import InputError
from modemix.grids import Grid
from modemix.observe.coverage import well_conditioned
from modemix.observe.interface import Part
from modemix.observe.kind import Thinning
from modemix.observe.timestream.filters.chain import Chain
from modemix.observe.timestream.merge import Merger
from modemix.observe.timestream.observer import measure_coverage
from modemix.observe.timestream.scans.scan import (
    INTENSITY,
    Block,
    Scan,
    WholeScan,
    is_demodulated,
    some_rows,
    with_shared_flags,
)
from modemix.observe.timestream.scans.thinning import finest, part_of, thinnest
from modemix.observe.timestream.scans.units import Units
from modemix.spectra import Array

#: By a pair of detectors, in one sample. The bias in power is about 1.2% over the crossings.
CROSSINGS, _FEW_CROSSINGS = 30, 12
# Of the mask's weight. Holes that differ between the samples lower the power by twice this.
_MOST_DROPPED = 2e-4
# Where only one detector of a pair has data, T leaks into P. That is noise in a sample, and falls
# with its sweeps of pairs, whatever the pixels. `auto` takes so many, times the share of such data.
_UNITS_PER_UNPAIRED, _MOST_UNPAIRED, _PROBE_UNITS = 1.6e5, 0.1, 200
# Shared flags also remove what all the data leak by chance. That is negligible beyond this `thin`.
_FOR_SHARED_FLAGS = 128
_PROBE_SAMPLES, _CHEAP_SAMPLES = 3e6, 3e7
_DEAR_SAMPLES, _NOTABLY = 1e8, 2
_KEY = (0,)
#: Units in one sample, where a filter makes them large: what `auto` keeps, and the least allowed.
UNITS, _FEWEST_UNITS = 30, 4


class _IntensityRows:
    """The rows of a demodulated `Scan` that read I."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self.samples = scan, scan.samples // 3

    def __len__(self) -> int:
        return len(self._scan)

    def block(self, index: int) -> Block:
        block = self._scan.block(index)
        rows = np.flatnonzero(block.detectors.stokes == INTENSITY)
        return some_rows(block, rows)


class SampleSize:
    """Its probes do not depend on the seed, so a `thin` that works for one seed works for all."""

    def __init__(
        self,
        scans: Mapping[str, tuple[WholeScan, float]],
        grid: Grid,
        rcond: float,
        pixels: Array,
        weights: Array,
        chain: Chain,
    ) -> None:
        self._scans, self._grid, self._rcond = scans, grid, rcond
        self._pixels, self._weights = pixels, weights / weights.sum()
        self._samples = sum(scan.samples for scan, _ in scans.values())
        self._chain = chain
        self._units = {
            name: (finest(chain.in_units(scan)), own) for name, (scan, own) in scans.items()
        }
        self._demodulated = is_demodulated(next(iter(scans.values()))[0])

    @cached_property
    def crossings(self) -> float:
        """How often a pair of detectors crosses the mean pixel of the mask, in all the data."""
        scan = part_of(
            self._scans, Part(thin=max(2, int(self._samples / _PROBE_SAMPLES)), key=_KEY)
        )
        inside = np.zeros(self._grid.count, dtype=np.int32)
        inside[self._pixels] = 1
        merged = Merger(self._grid, inside, 0, "time").merge(
            map(scan.block, range(len(scan))), scan.samples + 1
        )
        entries = int(merged.pixels.sum()) if merged else 0
        pairs, rows, _ = next(iter(self._scans.values()))[0].sizes[0].tolist()
        rows = rows / pairs if self._demodulated else 2
        return entries / rows / len(self._pixels) * self._samples / max(scan.samples, 1)

    def _thinnest_for_leakage(self, *, shares_flags: bool) -> float:
        if self._demodulated:
            return math.inf
        rng, unpaired, units = np.random.default_rng(0), [], 0
        for scan, _ in self._scans.values():
            units += scan.sizes[:, 0].sum()
            for sweep in rng.integers(len(scan.sizes), size=_PROBE_UNITS // len(self._scans) + 1):
                pair = scan.sweep(int(sweep), rng.integers(scan.sizes[sweep, 0], size=1))
                seen = ~(with_shared_flags(pair) if shares_flags else pair).flags
                unpaired.append(np.mean(seen.sum(axis=0) % 2))
        return units / max(1, _UNITS_PER_UNPAIRED * min(float(np.mean(unpaired)), _MOST_UNPAIRED))

    def _leakage(self, *, may_share: bool) -> tuple[float, bool]:
        """`Thinning.for_leakage` and `shares_flags`."""
        own = self._thinnest_for_leakage(shares_flags=False)
        # Any other filter across detectors is not linear in each one's flags.
        wide = (one for one in self._chain.filters if one.needs_all_detectors)
        if not may_share or own < _FOR_SHARED_FLAGS or not all(f.subtracts_shared for f in wide):
            return own, False
        shared = self._thinnest_for_leakage(shares_flags=True)
        return shared, shared > own

    def _kept(self, part: Part) -> Array:
        scan = part_of(self._units, part)
        if self._demodulated and scan.samples > _DEAR_SAMPLES / 2:
            # A pseudo-detector reads I, Q and U at once, so it keeps every pixel that it hits.
            return np.asarray(
                measure_coverage(_IntensityRows(scan), self._grid).on(self._pixels)[:, 0, 0] > 0
            )
        coverage = measure_coverage(scan, self._grid, chain=self._chain)
        return well_conditioned(coverage.on(self._pixels), self._rcond)

    @cached_property
    def _kept_by_all(self) -> Array:
        """For a long flight, a sample of a thousand crossings stands in."""
        thin = 1 if self._samples < 10 * _CHEAP_SAMPLES else int(self.crossings / 1000)
        return self._kept(Part(thin=max(1, thin), key=_KEY))

    def dropped(self, thin: int) -> float:
        """The mask's weight on pixels that a sample drops, and that all the data keep."""
        tries = int(np.clip(_CHEAP_SAMPLES * thin / self._samples, 1, 8))
        kept = [self._kept(Part(thin=thin, key=(i // 2,), side=i % 2)) for i in range(tries)]
        lost = self._weights * np.mean(np.logical_not(kept), axis=0)
        return float(lost.sum() if lost.sum() <= _MOST_DROPPED else lost[self._kept_by_all].sum())

    def largest(self, thin: int) -> int:
        """The first value from `thin` down that drops no pixels."""
        while thin > 1 and self.dropped(thin) > _MOST_DROPPED:
            thin = min(_rounded(0.85 * thin), _rounded(self.crossings / 2))
        return max(thin, 1)

    def _thinnest_for_units(self, count: int) -> tuple[float, str]:
        """The largest `thin` that leaves a sample so many units, and what sets their size."""
        units = [one for one, _ in self._units.values() if isinstance(one, Units) and one.reason]
        if not units:
            return math.inf, ""
        return min(thinnest(scan, count) for scan in units), units[0].reason

    @staticmethod
    def _cost(factor: float) -> str:
        text = (
            f"Without that need, re-observation would be about {_rounded(factor):,} times faster."
        )
        return text * (factor > _NOTABLY)

    def choose(self, setting: int | str, *, may_share_flags: bool = False) -> Thinning:
        advised, reason = self._thinnest_for_units(UNITS)
        if isinstance(setting, str):
            if advised < 2:
                cost = self._cost(self.crossings / CROSSINGS / 2)
                return Thinning(
                    1,
                    f"observer.thin: the filters allow no thinning. {reason}, and the scan has too "
                    f"few for two samples of {UNITS}. All the data are used. "
                    f"{cost}".strip(),
                    is_costly=bool(cost),
                )
            leakage, shares_flags = self._leakage(may_share=may_share_flags)
            thin = min(self.crossings / CROSSINGS, leakage, advised)
            found, warning = self.largest(max(2, _rounded(thin))), None
            if advised * _NOTABLY < (free := min(self.crossings / CROSSINGS, leakage)):
                warning = f"observer.thin: {reason}, so it is {found}. {self._cost(free / found)}"
            is_dear = self._samples / found > _DEAR_SAMPLES
            return Thinning(found, warning, leakage, is_dear, bool(warning), shares_flags)
        if (allowed := self._thinnest_for_units(_FEWEST_UNITS)[0]) < setting:
            raise InputError(
                f"observer.thin: the filters allow {'no' if allowed < 2 else 'less'} thinning. "
                f"{reason}, and a sample of 1/{setting} of the data would hold fewer than "
                f"{_FEWEST_UNITS}. Set thin: {allowed}, or thin: auto."
            )
        if (largest := self.largest(setting)) < setting:
            raise InputError(
                f"observer.thin: a sample of 1/{setting} of the data drops pixels that all of them "
                f"keep, which would bias every column. The largest that works is thin: {largest}. "
                "Or set thin: auto."
            )
        if advised < setting:
            return Thinning(
                setting,
                f"observer.thin: {reason}, so a sample holds fewer than {UNITS} independent parts, "
                "which can bias the lowest multipoles. Lower it, or set thin: auto.",
            )
        if (crossings := self.crossings / setting) >= _FEW_CROSSINGS:
            return Thinning(setting)
        return Thinning(
            setting,
            f"observer.thin: a sample crosses each pixel only {crossings:.0f} times, which can "
            f"bias the matrices by {1.2 / max(crossings, 1):.1f}%. Lower it, or set thin: auto.",
        )


def _rounded(thin: float) -> int:
    """Down to two digits, so that rounding on another machine gives the same."""
    unit = 10 ** max(0, math.floor(math.log10(max(thin, 1))) - 1)
    return int(thin // unit * unit)

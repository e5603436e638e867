"""Filters in turn: what they must see at once, and whether a scan has what they need."""

from collections.abc import Iterable
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.filters.base import Filter
from modemix.observe.timestream.filters.settings import Joint
from modemix.observe.timestream.filters.stretch import Idle, PreparedFilter, Stretch
from modemix.observe.timestream.filters.template_kinds import Polynomial
from modemix.observe.timestream.scans.scan import Block, DivisibleScan, WholeScan
from modemix.observe.timestream.scans.units import Units

_CHECKED, _CHECKED_PAIRS = 12, 4
_CURES = {
    "azimuth": "Write it into the pointing file, or use filters that are in time alone.",
    "plate": "Write the half-wave plate's angle into the pointing file, or remove the filter.",
    "knee": "Write each detector's into the pointing file, or give the filter a knee.",
    "slope": "Write each detector's into the pointing file, or give the filter a slope.",
}


class Chain:
    """The `filters` are applied in their order, each to what the one before has left."""

    def __init__(self, filters: Iterable[Filter]) -> None:
        self.filters = [
            one.joint[0] if isinstance(one, Joint) and len(one.joint) == 1 else one
            for one in filters
        ]
        self.demodulation = next((one for one in self.filters if one.demodulates), None)
        self._throughout = any(one.reads_flagged for one in self.filters)
        #: Whether it needs the sky on flagged samples.
        self.reads_flagged = self._throughout or self.demodulation is not None

    @classmethod
    def of_order(cls, order: int | None, abscissa: str) -> "Chain":
        """One polynomial, or with None no filter."""
        short = {"order": order, "abscissa": abscissa}
        return cls([] if order is None else [Polynomial.model_construct(None, **short)])

    @property
    def short_form(self) -> tuple[int | None, str] | None:
        """The arguments of `of_order`, if that can give this chain."""
        if not self.filters:
            return None, "azimuth"
        first, *others = self.filters
        if others or not isinstance(first, Polynomial) or not first.is_plain:
            return None
        return first.order, first.abscissa

    @property
    def coverage_dependencies(self) -> Any:
        """All that the coverage takes from it, or None: its weights, and the pixels it reads."""
        long = any(one.needs_observations for one in self.filters)
        return [self.demodulation, "all samples", long] if self._throughout else self.demodulation

    @cached_property
    def _so_far(self) -> list[float]:
        """The slowness of all that comes before each filter, and then of the whole."""
        return list(accumulate((one.slowness for one in self.filters), initial=0.5))

    @cached_property
    def apart(self) -> int | None:
        """The place of a filter x − c, whose c is best taken through the later ones by itself."""
        wide = [place for place, one in enumerate(self.filters) if one.needs_all_detectors]
        if not wide or not self.filters[wide[-1]].subtracts_shared:
            return None
        return wide[-1] if 2 * self._so_far[wide[-1]] > self._so_far[-1] else None

    @property
    def slowness(self) -> float:
        """As a filter's, with the work that is done twice around one that needs all detectors."""
        whole = self._so_far[-1]
        return whole + sum(
            whole - self._so_far[place] if place == self.apart else self._so_far[place]
            for place, one in enumerate(self.filters)
            if one.needs_all_detectors
        )

    def in_units(self, scan: WholeScan, *, witnessed: bool = True) -> DivisibleScan:
        """The scan, cut only where no filter reaches across. Its samples may be `witnessed`."""
        long = next((one.name for one in self.filters if one.needs_observations), None)
        wide = [one for one in self.filters if one.needs_all_detectors]
        if not (long or wide):
            return scan
        strictest = min(wide, key=lambda one: one.subtracts_shared, default=None)
        is_a_mean = bool(witnessed and strictest and strictest.subtracts_shared)
        return Units(scan, long, strictest.name if strictest else None, is_a_mean=is_a_mean)

    def stretch(self, block: Block) -> Stretch:
        return Stretch(block, reads_flagged=self.reads_flagged, throughout=self._throughout)

    def steps(self, stretch: Stretch) -> list[PreparedFilter]:
        """Each filter on one block. None at all if they leave no sample for the map."""
        steps = []
        for one in self.filters:
            own, least = stretch.heeding(one.heeds), 1 + one.needs_observations
            if stretch.used.sum() < least:
                return []
            is_idle = own.used.sum() < least and not one.needs_all_detectors
            steps.append(Idle(own) if is_idle else one.step(own))
            if not one.demodulates:
                steps[-1].after = stretch
            stretch = steps[-1].after
        return steps

    def check(self, scan: WholeScan, source: str) -> None:
        """Refuse a scan that the filters cannot take, judging by some of its observations."""
        sizes, lacking = scan.observation_sizes, dict[int, set[str | None]]()
        for index in np.unique(np.linspace(0, len(sizes) - 1, _CHECKED, dtype=int)).tolist():
            pairs = np.arange(min(_CHECKED_PAIRS, sizes[index, 0]))
            stretch = self.stretch(scan.observation(index, pairs))
            for place, one in enumerate(self.filters):
                if min(stretch.used.sum(), (own := stretch.heeding(one.heeds)).used.sum()) < 2:
                    break
                lacking.setdefault(place, set()).add(one.lacks(own))
                try:
                    left = one.checked(own)
                    stretch = left if one.demodulates else stretch
                except InputError as error:
                    raise InputError(f"{error} ({source}, observation {index})") from None
        for place, names in lacking.items():
            if None not in names:
                name = min(map(str, names))
                raise InputError(
                    f"observer.filters: {self.filters[place].name} needs the dataset {name}, "
                    f"which is missing or all zero in {source}. {_CURES[name]}"
                )

"""A block of pointing as the filters see it, and what a filter becomes on one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.scans.scan import Block, is_unit
from modemix.spectra import Array

#: Of one sample's duration: how far a time may be from an even grid.
_JITTER = 0.5

#: Which samples a filter leaves out: the filters' flags, the map's, or only those not pointed.
FlagSet: TypeAlias = Literal["filter", "map", "none"]
#: Changes one timestream [tile, sample, lane] in place. It is told which tiles those are.
Operation: TypeAlias = Callable[[Array, slice], None]
#: From one detector's timestreams, of which it has three once it is demodulated, to the next.
Passage: TypeAlias = Callable[[list[Array], slice], list[Array]]


class Stretch:
    """The whole units that a block holds, such as one observation of some detectors.

    Its `flags` are the set that it `heeds`, which is the map's but for a filter's own `heeding`.
    With `reads_flagged`, flagged samples hold the sky too, and with `throughout` they still do
    once they are demodulated. A real detector has `streams` rows.
    """

    def __init__(
        self,
        block: Block,
        *,
        reads_flagged: bool = False,
        throughout: bool = False,
        streams: int = 1,
        heeds: FlagSet = "map",
    ) -> None:
        self.block, self.streams, self._heeds = block, streams, heeds
        self.reads_flagged, self.throughout = reads_flagged or throughout, throughout
        #: Whether a filter must treat flagged samples too, as a later one or the map takes them.
        self.keeps_flagged = self.reads_flagged or block.filter_flags is not None
        self._others: dict[FlagSet, Stretch] = {}
        self.length = len(block.time)
        self.sweeps = np.array(block.sweeps[block.sweeps[:, 1] > block.sweeps[:, 0]], np.int64)
        self.outside = np.ones(self.length, dtype=bool)
        for start, stop in self.sweeps:
            self.outside[start:stop] = False
        witness = getattr(block.detectors, "witness", None)
        self.has_witnesses, every = witness is not None, np.ones(len(block.flags), dtype=bool)
        #: The rows that a common mode is taken from, and those that go into the map.
        self.witnesses: Array = every if witness is None else witness
        self.mapped: Array = every if witness is None else ~witness

    def heeding(self, heeds: FlagSet) -> "Stretch":
        """The same samples, as a filter with this set of flags sees them."""
        if heeds == "filter" and self.block.filter_flags is None:
            heeds = "map"
        if heeds != self._heeds and heeds not in self._others:
            self._others[heeds] = Stretch(
                self.block,
                reads_flagged=self.reads_flagged,
                throughout=self.throughout,
                streams=self.streams,
                heeds=heeds,
            )
        return self._others.get(heeds, self)

    def flags(self, row: int) -> Array:
        """The samples of one row that are left out."""
        block = self.block
        if not block.detectors.weight[row] > 0:
            return np.ones(self.length, dtype=bool)
        if self._heeds == "none":
            return ~self.pointed
        own = block.filter_flags if self._heeds == "filter" else None
        return np.logical_or((block.flags if own is None else own)[row], self.outside)

    def unscanned(self, row: int) -> Array:
        """The samples of one row that hold no sky."""
        if self.reads_flagged:
            return ~self.pointed
        return self.heeding("map").flags(row) & self.heeding("filter").flags(row)

    def is_live(self, row: int) -> bool:
        """Whether the map or a filter has any use for a row."""
        sets: tuple[FlagSet, ...] = ("none",) if self.throughout else ("map", "filter")
        return not all(self.heeding(one).flags(row).all() for one in sets)

    @cached_property
    def used(self) -> Array:
        """The samples that any detector has."""
        used = np.zeros(self.length, dtype=bool)
        for row in range(len(self.block.flags)):
            used |= ~self.flags(row)
        return used

    def rows_of(self, detector: int) -> range:
        return range(self.streams * detector, self.streams * (detector + 1))

    @cached_property
    def pointed(self) -> Array:
        """The samples that hold the sky, for a detector that has not flagged them."""
        block = self.block
        if not self.reads_flagged:
            return self.heeding("map").used | self.heeding("filter").used
        return is_unit(block.boresight) & np.isfinite(block.plate + block.azimuth + block.time)

    def _bridged(self, known: Array) -> Array:
        return np.interp(np.arange(self.length), np.flatnonzero(self.used), known)

    @cached_property
    def azimuth(self) -> Array:
        """Positive, finite and without jumps of 2π."""
        given = self.block.azimuth
        near = self._bridged(np.unwrap(given[self.used]))
        values = np.where(self.pointed, given, near)
        values += 2 * np.pi * np.round((near - values) / (2 * np.pi))
        return values - 2 * np.pi * min(0, values[self.used].min() // (2 * np.pi))

    @cached_property
    def time(self) -> Array:
        """Finite, and from the first used sample."""
        known = self.block.time[self.used]
        return np.where(self.pointed, self.block.time, self._bridged(known)) - known[0]

    @cached_property
    def plate(self) -> Array:
        """Finite."""
        return np.where(self.pointed, self.block.plate, 0.0)

    def sample_rate(self, name: str) -> float:
        """In Hz, for the filter of this `name`, which needs even sampling."""
        at, time = np.flatnonzero(self.used), self.time[self.used]
        step = time[-1] / max(1, at[-1] - at[0])
        if not step > 0 or np.abs(time - (at - at[0]) * step).max() > _JITTER * step:
            raise InputError(
                f"observer.filters: {name} needs evenly spaced samples, but time has a gap or does "
                "not rise. Fill gaps with flagged samples, or cut the observation there."
            )
        return float(1 / step)


class PreparedFilter(ABC):
    """One filter on one stretch."""

    def __init__(self, stretch: Stretch) -> None:
        #: `after` is what the next step acts on.
        self.stretch = self.after = stretch

    @abstractmethod
    def on_detector(self, detector: int) -> Passage:
        """Do all the work that does not depend on the maps. Threads call it at the same time."""


class Idle(PreparedFilter):
    """A filter whose flags leave it nothing to go by."""

    def on_detector(self, detector: int) -> Passage:
        return lambda signals, tiles: signals


class RowStep(PreparedFilter):
    """A step that changes the timestream of each row that is `chosen`."""

    def __init__(self, stretch: Stretch, chosen: Array) -> None:
        super().__init__(stretch)
        self.chosen = chosen

    @abstractmethod
    def on_row(self, row: int) -> Operation:
        """As `on_detector`."""

    def on_detector(self, detector: int) -> Passage:
        return self._passage(self.on_row, detector)

    def _passage(self, prepare: Callable[[int], Operation], detector: int) -> Passage:
        rows = enumerate(self.stretch.rows_of(detector))
        operations = [(index, prepare(row)) for index, row in rows if self.chosen[row]]

        def passage(signals: list[Array], tiles: slice) -> list[Array]:
            for index, operation in operations:
                operation(signals[index], tiles)
            return signals

        return passage


class ByFlags(RowStep):
    """A step that `prepare` makes from a row's flags alone. A row that is all flagged is left."""

    def __init__(
        self, stretch: Stretch, chosen: Array, prepare: Callable[[Array], Operation]
    ) -> None:
        super().__init__(stretch, chosen)
        self._prepare = prepare
        self._latest: tuple[Array, Operation] | None = None

    def on_row(self, row: int) -> Operation:
        flags, latest = self.stretch.flags(row), self._latest
        # The detectors of a pair, and the Q and U of one, often have the same flags.
        if latest is None or not np.array_equal(latest[0], flags):
            self._latest = latest = flags, leave if flags.all() else self._prepare(flags)
        return latest[1]


def leave(signal: Array, tiles: slice) -> None:
    """The `Operation` that does nothing."""


class Gathering(RowStep):
    """A step that must see every detector before it can filter any."""

    #: How many timestreams of each map it holds meanwhile.
    held: int

    @abstractmethod
    def begin(self, tiles: int) -> None:
        """Make room for so many tiles of maps."""

    @abstractmethod
    def collect(self, row: int) -> Operation:
        """What takes in a row's timestream, and leaves it as it is."""

    @abstractmethod
    def finish(self) -> None:
        """All rows have been collected."""

    def collect_detector(self, detector: int) -> Passage:
        return self._passage(self.collect, detector)

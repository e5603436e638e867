"""From the maps of some draws to sums of their spectra, and from those to a column's mean."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from modemix.estimate.interface import MaskedEstimator
from modemix.sky.sampling import InTurns, nested_in, sampling_named
from modemix.spectra import Array
from modemix.transfer.columns.average import DEVIATIONS, Average, Estimate
from modemix.transfer.columns.column import Column, ColumnDraws, modes_of
from modemix.transfer.columns.control import controlled
from modemix.transfer.columns.crossing import Crossing
from modemix.transfer.columns.nested import NestedAverage

#: For each band, its co-added maps (pixels, 3, n), in one array or in one for each group of modes.
#: The n maps are ordered by piece, then mode, then draw. A band with no more parts has no array.
BandMaps: TypeAlias = Sequence[Sequence[Array]]
#: `cells` (cells, 3) holds the unit, the stratum and the count of some draws, and `sums`
#: (cells, pairs of bands, inputs, 6, ℓ) the sum of their spectra. A cell of no draws, whose unit is
#: a turn, holds the half-difference between the spectra of that turn's two samples. `Nested` draws
#: have such a cell for each pair.
Sums: TypeAlias = tuple[Array, Array]

_MAP_BYTES, _MOST_DRAWS = 2**26, 96
# The transform is several times slower for fewer.
_LEAST_DRAWS, _MOST_MAP_BYTES = 8, 2**29


def draws_at_a_time(pixels: int, width: int) -> int:
    """How many are copied out and transformed together, if each has so many maps."""
    each = 12 * pixels * width
    return max(1, min(max(_LEAST_DRAWS, _MAP_BYTES // each), _MOST_DRAWS, _MOST_MAP_BYTES // each))


class SpectrumSums:
    """Takes the maps of some pieces, one part at a time, and sums their spectra.

    With one part these are its own spectra. With more, they are the mean cross-spectra between
    different parts, found from the parts' total and their own spectra.
    """

    def __init__(
        self, pieces: Sequence[ColumnDraws], estimator: MaskedEstimator, crossing: Crossing
    ) -> None:
        self._pieces, self._estimator, self._crossing = pieces, estimator, crossing
        self._parts = max(crossing.counts)
        self._sampling, self._added = sampling_named(pieces[0].sampling), 0
        self._is_nested = bool(nested_in(pieces[0].sampling))
        # These have no scatter between rounds that would show their samples' error.
        lacks_rounds = pieces[0].is_exact or (self._is_nested and not pieces[0].is_test)
        self._takes_nulls = lacks_rounds and isinstance(self._sampling, InTurns)
        self._total: BandMaps = []
        self._sums: dict[tuple[str, int, int], Array] = {}
        self._nulls: dict[tuple[str, int], Array] = {}

    def add(self, bands: BandMaps) -> None:
        """The arrays are kept and changed."""
        parts, self._added = self._parts, self._added + 1
        of_total, of_own = self._crossing.factors
        if parts > 2:
            counts = self._crossing.counts
            self._take([own if n > 1 else () for own, n in zip(bands, counts, strict=True)], of_own)
        for own, total in zip(bands, self._total, strict=False):
            for maps, summed in zip(own, total, strict=False):
                summed += maps
                # Of two parts, the sum and the difference give the cross-spectrum.
                if parts == 2:
                    maps *= -2
                    maps += summed
        self._total = self._total or bands
        if self._added < parts:
            return
        if parts != 2:
            self._take(self._total, of_total)
        elif self._takes_nulls:
            self._take_with_nulls(self._total, bands, of_total + of_own / 2, of_own / 2)
        else:
            self._take(self._total, of_total + of_own / 2)
            self._take(bands, of_own / 2)
        self._total = []

    def _take(self, bands: BandMaps, factors: Array) -> None:
        for label, index, cl in self._each_draw(bands):
            key = label, *self._sampling.cell(index)
            _add(self._sums, key, self._crossing.by_input(cl, factors))

    def _take_with_nulls(
        self, total: BandMaps, difference: BandMaps, of_total: Array, of_difference: Array
    ) -> None:
        assert isinstance(self._sampling, InTurns)
        plus, minus = slice(len(total)), slice(len(total), None)
        by_input = self._crossing.by_input
        for label, index, cl in self._each_draw([*total, *difference]):
            cross = by_input(cl[plus, :, plus], of_total)
            cross += by_input(cl[minus, :, minus], of_difference)
            _add(self._sums, (label, *self._sampling.cell(index)), cross)
            unit = index - index % 2 if self._is_nested else self._sampling.turn(index)
            null = by_input(cl[plus, :, minus] + cl[minus, :, plus], of_total)
            _add(self._nulls, (label, unit), null)

    def _each_draw(self, bands: BandMaps) -> Iterator[tuple[str, int, Array]]:
        """Each draw's label, index and spectra (band, mode, band, mode, 6 or 9, ℓ)."""
        given = np.flatnonzero([*map(len, bands)])
        count, modes = len(given), len(modes_of(self._pieces[0].family))
        draws = ((piece.label, index) for piece in self._pieces for index in piece.indices)
        options = {"asymmetries": True} if self._crossing.ordered and modes > 1 else {}
        for maps in self._some_draws([maps for band in bands for maps in band], count * modes):
            for cl in self._estimator.pseudo_spectra(maps, **options):
                found = cl.reshape(count, modes, count, modes, *cl.shape[-2:])
                if count < len(bands):
                    every = np.zeros((*2 * (len(bands), modes), *cl.shape[-2:]), cl.dtype)
                    every[np.ix_(given, np.arange(modes), given)] = found
                yield *next(draws), every if count < len(bands) else found

    def _some_draws(self, arrays: list[Array], width: int) -> Iterator[Array]:
        """The draws a few at a time, as (pixels, 3, `width` bands and modes, draws)."""
        pixels, draws = len(arrays[0]), sum(len(piece.indices) for piece in self._pieces)
        step = draws_at_a_time(pixels, width)
        for start in range(0, draws, step):
            stop, row = min(start + step, draws), 0
            some = np.empty((pixels, 3, width, stop - start), dtype=np.float32)
            for maps in arrays:
                modes, done = maps.shape[2] // draws, 0
                for size in (len(piece.indices) for piece in self._pieces):
                    low, high = max(start, done), min(stop, done + size)
                    if low < high:
                        own = maps[:, :, modes * done : modes * (done + size)]
                        own = own.reshape(pixels, 3, modes, size)[..., low - done : high - done]
                        some[:, :, row : row + modes, low - start : high - start] = own
                    done += size
                row += modes
            yield some

    def result(self) -> Iterator[tuple[str, Sums]]:
        """Each piece's label and sums."""
        assert self._added == self._parts
        for piece in self._pieces:
            label, counts = piece.label, Counter(map(self._sampling.cell, piece.indices))
            found = {(*cell, count): self._sums[label, *cell] for cell, count in counts.items()}
            found |= {
                (turn, 0, 0): null for (own, turn), null in self._nulls.items() if own == label
            }
            yield label, (np.array(list(found)), np.array(list(found.values()), dtype=np.float32))


def sums_of(
    pieces: Sequence[ColumnDraws],
    estimator: MaskedEstimator,
    each_part: Iterable[BandMaps],
    crossing: Crossing,
) -> Iterator[tuple[str, Sums]]:
    """Each piece's label and sums, from the maps of each part, which are not kept."""
    sums = SpectrumSums(pieces, estimator, crossing)
    for maps in each_part:
        sums.add(maps)
        del maps
    return sums.result()


def _add(sums: dict[Any, Array], key: object, cl: Array) -> None:
    sums[key] = sums.get(key, 0) + cl


def merged(several: Sequence[Sums]) -> Sums:
    """One column's sums from several steps, with each cell once."""
    counts, totals = Counter[tuple[int, int, bool]](), dict[tuple[int, int, bool], Array]()
    for cells, sums in several:
        for (unit, stratum, count), total in zip(cells, sums, strict=True):
            counts[key := (unit, stratum, bool(count))] += count
            totals[key] = totals.get(key, np.float64(0)) + total
    cells = np.array(
        [(unit, stratum, counts[unit, stratum, real]) for unit, stratum, real in totals]
    )
    return cells, np.array(list(totals.values()), dtype=np.float32)


class ColumnAverage:
    """The mean of a column's draws, from the `Sums` of its pieces."""

    def __init__(self, column: Column) -> None:
        self.column, cell = column, sampling_named(column.sampling).cell
        self._last_unit = cell(column.count - 1)[0]
        strata = 1 + max(cell(index)[1] for index in range(min(column.count, 1000)))
        self._observed, self._masked = Average(strata), Average(strata)
        self._nulls: dict[int, Array] = {}

    def add(self, cells: Array, sums: Array, *, mask_alone: bool = False) -> None:
        """`mask_alone` marks the sums of the same skies that were not re-observed."""
        for (unit, stratum, count), total in zip(cells, sums, strict=True):
            if not count:
                self._nulls[unit % DEVIATIONS] = self._nulls.get(unit % DEVIATIONS, 0) + total
            # A piece made for more realizations holds more than is wanted now.
            elif unit <= self._last_unit:
                (self._masked if mask_alone else self._observed).add(unit, stratum, count, total)

    @property
    def is_complete(self) -> bool:
        return self._observed.count == self.column.count

    def result(self, mask_mean: Callable[[Column], Array] | None = None) -> Estimate:
        """(pairs of bands, inputs, 6, ℓ), with its Monte Carlo error.

        If sums through the mask alone were added, `mask_mean` gives their true mean.
        """
        column, average = self.column, self._observed
        if not self.is_complete or self._masked.count not in (0, column.count):
            raise RuntimeError(f"{column.label} has {average.count} of {column.count} draws")
        if self._masked.count and mask_mean:
            average = controlled(average, self._masked, mask_mean(column))
        found = average.result(exact=column.is_exact)
        if not self._nulls:
            return found
        nulls = np.array([self._nulls[turn] for turn in sorted(self._nulls)], dtype=np.float32)
        return Estimate(found.mean, nulls / np.float32(column.count))


def average_of(column: Column) -> ColumnAverage | NestedAverage:
    """What takes a column's `Sums`."""
    return NestedAverage(column) if nested_in(column.sampling) else ColumnAverage(column)

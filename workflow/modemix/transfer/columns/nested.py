"""The mean of a column of `Nested` draws, and its error, after any number of them."""

from collections.abc import Callable

import numpy as np

from modemix.sky.sampling import nested_in, sampling_named
from modemix.spectra import Array
from modemix.transfer.columns.average import Average, Estimate
from modemix.transfer.columns.column import Column
from modemix.transfer.columns.control import controlled

#: So many deviations are the draws' own. Any after them are thinning's, which columns share.
OWN_DEVIATIONS = 8
_TURNS = 4


class NestedAverage:
    """As `ColumnAverage`. Its `column` may be replaced by one with more draws."""

    def __init__(self, column: Column) -> None:
        nested = nested_in(column.sampling)
        assert nested
        self.column, self._nested = column, nested
        self._classes = nested.classes if nested.has_combs(column.multipoles) else 0
        self._observed, self._masked = Average(groups=self._groups), Average(groups=self._groups)
        self._nulls: dict[int, Array] = {}

    @property
    def _groups(self) -> int:
        return 2 if self._classes else OWN_DEVIATIONS + 1

    def add(self, cells: Array, sums: Array, *, mask_alone: bool = False) -> None:
        """Each cell is one draw, and that of a null is a pair's first."""
        for (index, _, count), total in zip(cells, sums, strict=True):
            if index >= self.column.count:
                continue
            if not count:
                turn = sampling_named(self.column.sampling).turn(index) % _TURNS  # type: ignore[attr-defined]
                self._nulls[turn] = self._nulls.get(turn, 0) + total
                continue
            unit, place = divmod(int(index) // 2, self._classes) if self._classes else (index, 0)
            (self._masked if mask_alone else self._observed).add(unit, place, count, total)

    @property
    def is_complete(self) -> bool:
        return self._observed.count == self.column.count

    def result(self, mask_mean: Callable[[Column], Array] | None = None) -> Estimate:
        column, both = self.column, (self._observed, self._masked)
        if not self.is_complete or self._masked.count not in (0, column.count):
            raise RuntimeError(f"{column.label} has {both[0].count} of {column.count} draws")
        has_all_classes = 0 < 2 * self._classes < column.count
        average, masked = (
            map(_unstratified, both) if self._classes and not has_all_classes else both
        )
        if masked.count and mask_mean and column.count != column.most:
            average = controlled(average, masked, mask_mean(column))
        found = _of_classes(average) if has_all_classes else average.result()
        # Draws are taken without replacement, and so scatter less than independent ones.
        left = 1 if has_all_classes else self._nested.unseen_share(column.multipoles, column.count)
        deviations = np.zeros((OWN_DEVIATIONS + len(self._nulls), *found.mean.shape), np.float32)
        # In places of their own, the few deviations of many columns make a well-measured error.
        for place, one in enumerate(found.deviations, start=3 * column.multipoles.low):
            deviations[place % OWN_DEVIATIONS] += one * left**0.5
        for turn, null in self._nulls.items():
            # The draws' scatter misses what their samples do to all of them. What it does show of
            # thinning's noise then counts twice, which overstates the error by √2 at most.
            deviations[OWN_DEVIATIONS + turn] = null / column.count
        return Estimate(found.mean, deviations)


def _unstratified(classes: Average) -> Average:
    """Some classes that were chosen at random are each a draw of the whole column."""
    plain = Average(groups=OWN_DEVIATIONS + 1)
    for _, place, count, total in classes.groups():
        plain.add(place, 0, count, total)
    return plain


def _of_classes(average: Average) -> Estimate:
    """The mean over all classes. Those that were drawn again show the noise of every one."""
    by_class: dict[int, list[tuple[int, Array]]] = {}
    for _, place, count, total in sorted(average.groups(), key=lambda group: group[:2]):
        by_class.setdefault(place, []).append((count, total))
    counts = [sum(count for count, _ in own) for own in by_class.values()]
    totals = (sum(total for _, total in own) for own in by_class.values())
    mean = sum(total / count for total, count in zip(totals, counts, strict=True)) / len(counts)
    again = (own for own in by_class.values() if len(own) > 1)
    contrasts = np.array([(a / m - b / n) / np.sqrt(1 / m + 1 / n) for (m, a), (n, b) in again])
    scale = np.sqrt(sum(1 / count for count in counts) / len(contrasts)) / len(counts)
    return Estimate(np.asarray(mean), contrasts * scale)

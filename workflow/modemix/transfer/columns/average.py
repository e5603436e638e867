"""The mean of a column's draws, with its Monte Carlo error, in memory that does not grow.

The elements of one column are strongly correlated, so errors are kept as whole `deviations`:
contrasts between independent groups of skies or rounds. For any linear function of the mean, the
squares of its deviations sum to an unbiased estimate of its variance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from modemix.spectra import Array

DEVIATIONS = 16


@dataclass(frozen=True)
class Estimate:
    """A mean, and its deviations along a new first axis. They are NaN if the error is unknown."""

    mean: Array
    deviations: Array

    @property
    def error(self) -> Array:
        return np.sqrt((self.deviations.astype(np.float64) ** 2).sum(axis=0))

    def changed(self, linear: Callable[[Array], Array]) -> "Estimate":
        """With a linear function applied to the mean and to each deviation."""
        mean = linear(self.mean)
        return Estimate(mean, np.reshape([*map(linear, self.deviations)], (-1, *mean.shape)))

    def __getitem__(self, index: int | list[int]) -> "Estimate":
        """One entry, or some, along the mean's first axis."""
        return Estimate(self.mean[index], self.deviations[:, index])


class Average:
    """Collects sums of draws. Units are independent, and alike within each of the `strata`."""

    def __init__(self, strata: int = 1, groups: int | None = None) -> None:
        self._groups = groups or DEVIATIONS // strata + 1
        self._sums: dict[int, dict[int, tuple[int, Array]]] = {}
        self.count = 0

    def add(self, unit: int, stratum: int, count: int, total: Array) -> None:
        """Take in the sum of `count` draws of one unit and stratum."""
        groups, group = self._sums.setdefault(stratum, {}), unit % self._groups
        so_far, previous = groups.get(group, (0, np.zeros(total.shape)))
        groups[group] = so_far + count, previous + total
        self.count += count

    def emptied(self) -> "Average":
        """A new one that groups its units in the same way."""
        return Average(groups=self._groups)

    def groups(self) -> Iterator[tuple[int, int, int, Array]]:
        """What `add` would take to make this again: each group of units in each stratum."""
        for stratum, groups in self._sums.items():
            yield from ((group, stratum, *summed) for group, summed in groups.items())

    def result(self, *, exact: bool = False) -> Estimate:
        """The mean of all draws; `exact` says that they sum every a_ℓm and so have no error."""
        mean: Array = np.zeros(())
        contrasts = []
        for _, groups in sorted(self._sums.items()):
            (seen, total), *others = (groups[group] for group in sorted(groups))
            size = seen + sum(count for count, _ in others)
            for count, more in others:
                # Helmert's contrasts: each group against those before it. They are uncorrelated.
                contrast = (more / count - total / seen) / np.sqrt(1 / count + 1 / seen)
                contrasts.append(contrast * np.sqrt(size / len(others)) / self.count)
                seen, total = seen + count, total + more
            mean = mean + total / self.count
        if not contrasts and not exact:
            contrasts = [np.full(mean.shape, np.nan)]
        return Estimate(mean, np.array(contrasts, dtype=np.float32).reshape(-1, *mean.shape))


def stack(columns: list[Estimate]) -> Estimate:
    """Independent estimates side by side, along a new axis after that of the deviations."""
    mean = np.array([column.mean for column in columns])
    most = max(len(column.deviations) for column in columns)
    deviations = np.zeros((most, *mean.shape), dtype=np.float32)
    for index, column in enumerate(columns):
        deviations[: len(column.deviations), index] = column.deviations
    return Estimate(mean, deviations)

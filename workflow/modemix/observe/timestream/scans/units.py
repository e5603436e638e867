"""A scan cut into the units that its filters act on, of which splits and samples are made."""

from functools import cached_property

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.scans.scan import Block, WholeScan
from modemix.observe.timestream.scans.thinning import WITNESSES, Selection, in_runs
from modemix.spectra import Array


class Units:
    """A `DivisibleScan` whose sweeps may be whole observations, and whose one pair may be all.

    `long` is the name of a filter that needs the first, and `wide` of one that needs the second.
    If all that those take from the other detectors `is_a_mean`, a few can stand in for them.
    """

    def __init__(
        self, scan: WholeScan, long: str | None, wide: str | None, *, is_a_mean: bool = False
    ) -> None:
        self._scan, self._long, self._wide = scan, long, wide
        sizes = scan.sizes if long is None else scan.observation_sizes
        self._pairs, self.sizes = sizes[:, 0], np.array(sizes)
        if wide is not None:
            self.sizes[:, 0] = 1
        is_large = is_a_mean and np.median(self._pairs) > 1.5 * WITNESSES
        #: The finer units that a thin sample maps, if it can take the mean from witnesses.
        self.witnessed = Units(scan, long, None) if wide and is_large else None
        #: Each unit's observation, if those of one can be filtered end to end.
        self.joinable = scan.observations if wide and not long else None
        pairs = self.sizes[:, 0]
        self._all = in_runs(Selection(self, np.arange(len(pairs)), 0 * pairs, pairs))
        self.samples = self._all.samples

    @property
    def reason(self) -> str:
        """Why it is cut no finer."""
        long, wide = f"{self._long} needs whole observations", f"{self._wide} needs all detectors"
        return " and ".join([long] * bool(self._long) + [wide] * bool(self._wide))

    def __len__(self) -> int:
        return len(self._all)

    def block(self, index: int) -> Block:
        return self._all.block(index)

    @cached_property
    def labels(self) -> Array | None:
        labels = self._scan.labels
        if labels is None or self._long is None:
            return labels
        observations = self._scan.observations
        own = labels[np.unique(observations, return_index=True)[1]]
        if len(mixed := observations[own[observations] != labels]):
            raise InputError(
                f"observer.splits: the sweeps of observation {mixed[0]} are in different splits, "
                f"but the filter {self._long} needs whole observations. Give each observation of "
                "the pointing file one split, or set observer.splits: false."
            )
        return own

    def sweep(self, index: int, pairs: Array) -> Block:
        take = self._scan.sweep if self._long is None else self._scan.observation
        return take(index, pairs if self._wide is None else np.arange(self._pairs[index]))

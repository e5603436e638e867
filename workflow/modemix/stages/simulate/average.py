"""The rule `average`: the mean spectra of each column in a set, and their Monte Carlo errors."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

from modemix.planning.batches import Batch
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array
from modemix.stages.simulate.spectra import read_sums
from modemix.transfer.columns.average import Estimate
from modemix.transfer.columns.column import ELL, Column
from modemix.transfer.columns.sums import ColumnAverage
from modemix.transfer.definition import as_kept


class AverageStage(Stage):
    rule = "average"
    path = "work/averages/{fingerprint}/{columns}.npz"
    wildcards = ("fingerprint", "columns")

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of each set of columns, by its name."""
        spectra = self.run.spectra.fingerprint
        if self.config.control_variate:
            spectra = fingerprint(spectra, self.run.mask_alone.fingerprint)
        return {
            name: fingerprint(self.version, spectra, [(one.label, one.count) for one in columns])
            for name, columns in self.run.plan.column_sets.items()
        }

    def file(self, name: str) -> Path:
        return self.output(self.fingerprints[name], name)

    def jobs(self) -> Iterable[Wildcards]:
        return [(value, name) for name, value in self.fingerprints.items()]

    def inputs(self, *words: str) -> Inputs:
        run = self.run
        labels = {column.label for column in run.plan.column_sets[words[1]]}
        batches = [batch for batch in run.batches if labels.intersection(batch.pieces)]
        controlled = (batch for batch in batches if run.plan.is_controlled(batch.sampling))
        inputs: Inputs = {
            run.spectra: [run.spectra.output(batch.name) for batch in batches],
            run.mask_alone: [run.mask_alone.output(batch.name) for batch in controlled],
        }
        return still_needed(inputs, self.file(words[1]))

    def of_column(
        self, column: Column, batches: Sequence[Batch], *, plain: bool = False
    ) -> Estimate:
        """The mean over a column's draws, (pairs, inputs, 6, ℓ). `plain` leaves out the control."""
        run, label, average = self.run, column.label, ColumnAverage(column)
        for batch in batches:
            if label in batch.pieces:
                average.add(*read_sums(run.spectra.output(batch.name), label))
                if run.plan.is_controlled(column.sampling) and not plain:
                    average.add(
                        *read_sums(run.mask_alone.output(batch.name), label), mask_alone=True
                    )
        return average.result(run.plan.mask_mean)

    def work(self, *words: str) -> None:
        def arrays() -> Iterator[tuple[str, Array]]:
            for column in self.run.plan.column_sets[words[1]]:
                found = self.of_column(column, self.run.batches)
                found = as_kept(found) if column.family == ELL else found
                for index, pair in enumerate(self.config.pairs):
                    yield f"{_key(pair, column)}/mean", found[index].mean
                    yield f"{_key(pair, column)}/deviations", found[index].deviations

        write_arrays(self.file(words[1]), arrays(), compress=words[1] == "interp")

    def read(self, name: str, pair: str) -> list[Estimate]:
        """The means of a set of columns, for one pair of bands."""
        stored = Stored(self.file(name))
        keys = (_key(pair, column) for column in self.run.plan.column_sets[name])
        return [Estimate(stored[f"{key}/mean"], stored[f"{key}/deviations"]) for key in keys]


def _key(pair: str, column: Column) -> str:
    return f"{pair}/{column.label}/{column.count}"

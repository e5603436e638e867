"""The rule `average`: the mean spectra of each column in a set, and their Monte Carlo errors."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from modemix.planning.batches import Batch
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array
from modemix.stages.simulate.mask_alone import MaskAloneStage
from modemix.stages.simulate.spectra import SpectraStage
from modemix.stages.simulate.sums_file import read_sums
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.column import ELL, Column
from modemix.transfer.columns.sums import ColumnAverage
from modemix.transfer.definition import as_kept
from modemix.transfer.interpolation.interpolator import METHOD_VERSIONS
from modemix.transfer.matrix import TransferMatrix


@dataclass(eq=False)
class AverageStage(Stage):
    spectra: SpectraStage
    mask_alone: MaskAloneStage

    rule = "average"
    path = "work/averages/{fingerprint}/{columns}.npz"
    wildcards = ("fingerprint", "columns")

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of each set of columns, by its name."""
        spectra = self.context.fingerprints.spectra
        if self.config.control_variate:
            spectra = fingerprint(spectra, self.mask_alone.fingerprint)
        return {
            name: fingerprint(self.version, spectra, [(one.label, one.count) for one in columns])
            for name, columns in self.plan.column_sets.items()
        }

    def file(self, name: str) -> Path:
        return self.output(self.fingerprints[name], name)

    def jobs(self) -> Iterable[Wildcards]:
        return [(value, name) for name, value in self.fingerprints.items()]

    def inputs(self, *words: str) -> Inputs:
        labels = {column.label for column in self.plan.column_sets[words[1]]}
        batches = [batch for batch in self.context.batches if labels.intersection(batch.pieces)]
        controlled = (batch for batch in batches if self.plan.is_controlled(batch))
        inputs: Inputs = {
            self.spectra: [self.spectra.output(batch.name) for batch in batches],
            self.mask_alone: [self.mask_alone.output(batch.name) for batch in controlled],
        }
        return still_needed(inputs, self.file(words[1]))

    def of_column(
        self, column: Column, batches: Sequence[Batch], *, plain: bool = False
    ) -> Estimate:
        """The mean over a column's draws, (pairs, inputs, 6, ℓ). `plain` leaves out the control."""
        label, average = column.label, ColumnAverage(column)
        for batch in batches:
            if label in batch.pieces:
                average.add(*read_sums(self.spectra.output(batch.name), label))
                if self.plan.is_controlled(column) and not plain:
                    average.add(
                        *read_sums(self.mask_alone.output(batch.name), label), mask_alone=True
                    )
        return average.result(self.plan.mask_mean)

    def work(self, *words: str) -> None:
        def arrays() -> Iterator[tuple[str, Array]]:
            for column in self.plan.column_sets[words[1]]:
                found = self.of_column(column, self.context.batches)
                found = as_kept(found) if column.family == ELL else found
                for index, pair in enumerate(self.config.pairs):
                    yield f"{_key(pair, column)}/mean", found[index].mean
                    yield f"{_key(pair, column)}/deviations", found[index].deviations

        write_arrays(self.file(words[1]), arrays(), compress=words[1] == "interp")

    def read(self, name: str, pair: str) -> list[Estimate]:
        """The means of a set of columns, for one pair of bands."""
        stored = Stored(self.file(name))
        keys = (_key(pair, column) for column in self.plan.column_sets[name])
        return [Estimate(stored[f"{key}/mean"], stored[f"{key}/deviations"]) for key in keys]

    def method_of(self, kind: str) -> Any:
        """What a kind of `matrix` depends on, besides its averages and the analysis."""
        method = self.config.interp.method
        return {"interp": (method, METHOD_VERSIONS[method]), "function": "smooth"}.get(kind)

    def matrix(self, pair: str, kind: str, **notes: Any) -> TransferMatrix:
        """From these averages, with no correction by a reference."""
        names = self.plan.sets_of(kind)
        columns, found = self.plan.column_sets[names[0]], (stack(self.read(n, pair)) for n in names)
        return self.experiment.build_matrix(pair, kind, columns, *found, **notes)


def _key(pair: str, column: Column) -> str:
    return f"{pair}/{column.label}/{column.count}"

"""The rule `average`: the mean spectra of each column in a set, and their Monte Carlo errors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from modemix.experiment.both_orders import block_names, matrix_of
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array
from modemix.stages.simulate.column_sums import ColumnSums
from modemix.stages.simulate.refine import RefineStage
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.column import ELL, Column
from modemix.transfer.definition import as_kept
from modemix.transfer.interpolation.interpolator import METHOD_VERSIONS
from modemix.transfer.matrix import TransferMatrix


@dataclass(eq=False)
class AverageStage(Stage):
    sums: ColumnSums
    refine: RefineStage

    rule = "average"
    path = "work/averages/{fingerprint}/{columns}.npz"
    wildcards = ("fingerprint", "columns")

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of each set of columns, by its name."""
        spectra = self.context.fingerprints.spectra
        if self.config.control_variate:
            spectra = fingerprint(spectra, self.sums.mask_alone.fingerprint)

        def draws(name: str, columns: list[Column]) -> Any:
            if self._waits(name):
                return self.refine.fingerprint
            return [(one.label, one.count) for one in columns]

        sets = self.plan.column_sets.items()
        return {name: fingerprint(self.version, spectra, draws(name, own)) for name, own in sets}

    def _waits(self, name: str) -> bool:
        """Whether a set's columns are known only after the last round."""
        return self.config.is_adaptive and name != "tests"

    def file(self, name: str) -> Path:
        return self.output(self.fingerprints[name], name)

    def without_their_rounds(self) -> list[Path]:
        """The finished files whose columns are no longer known, since a round's record is lost."""
        names = [] if self.plan.outcome else filter(self._waits, self.fingerprints)
        return [*filter(Path.exists, map(self.file, names))]

    def jobs(self) -> Iterable[Wildcards]:
        return [(value, name) for name, value in self.fingerprints.items()]

    def inputs(self, *words: str) -> Inputs:
        _, name = words
        inputs = self.sums.inputs(self.plan.column_sets[name], self.context.batches)
        rounds = self.refine.files() * self._waits(name)
        return still_needed(inputs, self.file(name)) | {self.refine: rounds}

    def cost(self, *words: str) -> Cost:
        return self.context.stage_costs.average(self.plan.column_sets[words[1]])

    def work(self, *words: str) -> None:
        names = block_names(self.config.pairs, self.plan.splitting.ordered)

        def arrays() -> Iterator[tuple[str, Array]]:
            for column in self.plan.column_sets[words[1]]:
                found = self.sums.mean(column, self.context.batches)
                found = as_kept(found) if column.family == ELL else found
                for index, pair in enumerate(names[: len(found.mean)]):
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
        columns, ordered = self.plan.column_sets[names[0]], self.plan.splitting.ordered

        def means(block: str) -> Iterator[Estimate]:
            return (stack(self.read(name, block)) for name in names)

        return matrix_of(self.experiment, ordered, pair, kind, columns, means, **notes)


def _key(pair: str, column: Column) -> str:
    return f"{pair}/{column.label}/{column.count}"

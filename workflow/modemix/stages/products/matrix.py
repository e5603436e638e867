"""The rule `matrix`: build one kind of matrix, for every pair of bands."""

from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from modemix.planning.fingerprints import fingerprint
from modemix.planning.plan import column_set_of
from modemix.products.matrices import read_matrix, write_matrix
from modemix.runner.stage import Inputs, ProductStage
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.column import Column
from modemix.transfer.interpolation.interpolator import METHOD_VERSIONS
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.reference.apply import corrected


class MatrixStage(ProductStage):
    rule = "matrix"
    path = "matrices/{pair}/{kind}.fits"
    wildcards = ("kind",)

    @cached_property
    def analysis_dependencies(self) -> tuple[Any, ...]:
        """Of what turns pseudo-spectra into bandpowers, and weighs the multipoles of a bin."""
        config, run = self.config, self.run
        return (
            run.spectra.estimator_fingerprint,
            run.plan.theory_fingerprint(config.fiducial),
            config.binning.edges,
            config.bin_weights,
        )

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        config, run, method = self.config, self.run, self.config.interp.method
        return {
            kind: fingerprint(
                self.version,
                run.average.fingerprints[column_set_of(kind)],
                self.analysis_dependencies,
                config.cross_inputs,
                {"interp": (method, METHOD_VERSIONS[method]), "function": "smooth"}.get(kind),
                *run.reference.fingerprints.values(),
            )
            for kind in config.kinds
        }

    def file(self, pair: str, kind: str) -> Path:
        return self.run.results / self.path.format(pair=pair, kind=kind)

    def uncorrected_file(self, pair: str, kind: str) -> Path:
        """Where the stand-in's own matrix is, if there is a reference."""
        return self.file(pair, f"uncorrected/{kind}")

    def files(self) -> list[Path]:
        return [self.file(pair, kind) for pair in self.config.pairs for kind in self.config.kinds]

    def output(self, *words: str) -> Path:
        return self.file(list(self.config.pairs)[-1], *words)

    def patterns(self) -> list[Path]:
        places = [self.uncorrected_file] * bool(self.config.reference) + [self.file]
        return [place(pair, "{kind}") for place in places for pair in self.config.pairs]

    def inputs(self, *words: str) -> Inputs:
        average, reference = self.run.average, self.run.reference
        return {
            average: [average.file(column_set_of(words[0]))],
            reference: reference.files(),
            **self._stamp(*words),
        }

    def build(
        self, pair: str, kind: str, columns: Sequence[Column], found: Estimate
    ) -> TransferMatrix:
        notes = {"warnings": self.run.snapshot.warnings, "fingerprint": self.fingerprints[kind]}
        return self.experiment.build_matrix(pair, kind, columns, found, **notes)

    def of_averages(self, pair: str, kind: str) -> TransferMatrix:
        """With no correction by a reference."""
        name = column_set_of(kind)
        found = stack(self.run.average.read(name, pair))
        return self.build(pair, kind, self.run.plan.column_sets[name], found)

    def work(self, *words: str) -> None:
        (kind,), (comparisons, warnings) = words, self.run.reference.read()
        for pair in self.config.pairs:
            matrix = self.of_averages(pair, kind)
            self.uncorrected_file(pair, kind).unlink(missing_ok=True)
            if comparisons:
                write_matrix(self.uncorrected_file(pair, kind), matrix, compact=True)
                binned = partial(self.of_averages, pair, "binned")
                matrix = corrected(matrix, comparisons[pair], binned, warnings)
            write_matrix(self.file(pair, kind), matrix, compact=True)

    def read_stand_in(self, pair: str, kind: str) -> TransferMatrix:
        """The matrix of the config's `observer` itself, which test skies pass through."""
        return read_matrix(
            (self.uncorrected_file if self.config.reference else self.file)(pair, kind)
        )

    def read(self, pair: str, kind: str) -> TransferMatrix:
        return read_matrix(self.file(pair, kind))

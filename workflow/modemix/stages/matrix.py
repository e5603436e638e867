"""The rule `matrix`: build one kind of matrix, for every pair of bands."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from modemix.planning.fingerprints import fingerprint
from modemix.planning.plan import column_set_of
from modemix.products.matrices import read_matrix, write_matrix
from modemix.stages.stage import Inputs, ProductStage
from modemix.transfer.average import Estimate, stack
from modemix.transfer.columns import Column
from modemix.transfer.interpolate import METHOD_VERSIONS
from modemix.transfer.matrix import TransferMatrix


class MatrixStage(ProductStage):
    rule = "matrix"
    path = "matrices/{pair}/{kind}.fits"
    wildcards = ("kind",)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        config, run, method = self.config, self.run, self.config.interp.method
        common = (
            run.spectra.estimator_fingerprint,
            run.plan.theory_fingerprint(config.fiducial),
            config.binning.edges,
            config.bin_weights,
        )
        return {
            kind: fingerprint(
                self.version,
                run.average.fingerprints[column_set_of(kind)],
                common,
                config.cross_inputs,
                {"interp": (method, METHOD_VERSIONS[method]), "function": "smooth"}.get(kind),
            )
            for kind in config.kinds
        }

    def file(self, pair: str, kind: str) -> Path:
        return self.run.results / self.path.format(pair=pair, kind=kind)

    def files(self) -> list[Path]:
        return [self.file(pair, kind) for pair in self.config.pairs for kind in self.config.kinds]

    def output(self, *words: str) -> Path:
        return self.file(list(self.config.pairs)[-1], *words)

    def patterns(self) -> list[Path]:
        return [self.file(pair, "{kind}") for pair in self.config.pairs]

    def inputs(self, *words: str) -> Inputs:
        average = self.run.average
        return {average: [average.file(column_set_of(words[0]))], **self._stamp(*words)}

    def build(
        self, pair: str, kind: str, columns: Sequence[Column], found: Estimate
    ) -> TransferMatrix:
        notes = {"warnings": self.run.snapshot.warnings, "fingerprint": self.fingerprints[kind]}
        return self.experiment.build_matrix(pair, kind, columns, found, **notes)

    def work(self, *words: str) -> None:
        (kind,) = words
        name = column_set_of(kind)
        for pair in self.config.pairs:
            columns, found = (
                self.run.plan.column_sets[name],
                stack(self.run.average.read(name, pair)),
            )
            matrix = self.build(pair, kind, columns, found)
            write_matrix(self.file(pair, kind), matrix, compact=True)

    def read(self, pair: str, kind: str) -> TransferMatrix:
        return read_matrix(self.file(pair, kind))

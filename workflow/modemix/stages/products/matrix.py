"""The rule `matrix`: build one kind of matrix, for one pair of bands."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any

from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.products.matrices import read_matrix, write_matrix
from modemix.runner.product import ProductStage
from modemix.runner.stage import Inputs, Wildcards
from modemix.stages.reference.correction import ReferenceStage
from modemix.stages.simulate.average import AverageStage
from modemix.stages.simulate.mask import MaskStage
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.with_reference import corrected


@dataclass(eq=False)
class MatrixStage(ProductStage):
    average: AverageStage
    reference: ReferenceStage
    mask: MaskStage

    rule = "matrix"
    path = "matrices/{pair}/{kind}.fits"
    wildcards = ("kind", "pair")

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        config = self.config
        return {
            kind: fingerprint(
                self.version,
                *(self.average.fingerprints[name] for name in self.plan.sets_of(kind)),
                self.context.fingerprints.analysis,
                config.cross_inputs,
                self.average.method_of(kind),
                *self.reference.fingerprints.values(),
                *[kind == config.finest_kind] * bool(self.plan.splitting.ordered),
            )
            for kind in config.kinds
        }

    def file(self, pair: str, kind: str) -> Path:
        return self.context.results / self.path.format(pair=pair, kind=kind)

    def uncorrected_file(self, pair: str, kind: str) -> Path:
        """Where the stand-in's own matrix is, if there is a reference."""
        return self.file(pair, f"uncorrected/{kind}")

    def files(self) -> list[Path]:
        return [self.file(pair, kind) for pair in self.config.pairs for kind in self.config.kinds]

    def left_over(self) -> list[Path]:
        found = super().left_over()
        uncorrected = (self.uncorrected_file(path.parent.name, path.stem) for path in found)
        return [*found, *filter(Path.exists, uncorrected)]

    def jobs(self) -> Iterable[Wildcards]:
        return product(self.config.kinds, self.config.pairs)

    def patterns(self) -> list[Path]:
        places = [self.uncorrected_file] * bool(self.config.reference) + [self.file]
        return [place("{pair}", "{kind}") for place in places]

    def inputs(self, *words: str) -> Inputs:
        average, reference = self.average, self.reference
        return {
            average: [*map(average.file, self.plan.sets_of(words[0]))],
            reference: reference.files(),
            self.mask: [] if self.is_done(*words) else self.mask.files(),
            **self._stamp(words[0]),
        }

    def cost(self, *words: str) -> Cost:
        return self.context.stage_costs.matrix(words[0])

    def notes(self, pair: str, kind: str) -> dict[str, Any]:
        """What joins a matrix's `info`."""
        notes = self.plan.notes(pair, self.context.warnings)
        return notes | {"fingerprint": self.fingerprints[kind]}

    def work(self, *words: str) -> None:
        (kind, pair), (comparisons, warnings) = words, self.reference.read()
        matrix = self.average.matrix(pair, kind, **self.notes(pair, kind))
        self.uncorrected_file(pair, kind).unlink(missing_ok=True)
        if comparisons:
            write_matrix(self.uncorrected_file(pair, kind), matrix, compact=True)
            binned = partial(self.average.matrix, pair, "binned")
            matrix = corrected(matrix, comparisons[pair], binned, warnings)
        write_matrix(self.file(pair, kind), matrix, compact=True)

    def read_stand_in(self, pair: str, kind: str) -> TransferMatrix:
        """The matrix of the config's `observer` itself, which test skies pass through."""
        return read_matrix(
            (self.uncorrected_file if self.config.reference else self.file)(pair, kind)
        )

    def read(self, pair: str, kind: str) -> TransferMatrix:
        return read_matrix(self.file(pair, kind))

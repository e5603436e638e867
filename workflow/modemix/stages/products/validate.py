"""The rule `validate`: compare the matrices' predictions with independent skies."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modemix.planning.fingerprints import fingerprint
from modemix.products.validation import read_validation, write_validation
from modemix.runner.product import ProductStage
from modemix.runner.stage import Inputs
from modemix.spectra import Array
from modemix.stages.products.matrix import MatrixStage
from modemix.stages.simulate.average import AverageStage
from modemix.transfer.aliased import Aliased
from modemix.transfer.columns.average import stack
from modemix.transfer.columns.column import ALIASED
from modemix.transfer.validation import against_skies


@dataclass(eq=False)
class ValidateStage(ProductStage):
    average: AverageStage
    matrix: MatrixStage

    rule = "validate"
    path = "validation/validation.json"

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not self.config.validation:
            return {}
        tests = self.average.fingerprints["tests"], list(self.config.validation)
        return {"validation": fingerprint(self.version, self.matrix.fingerprints, tests)}

    def inputs(self, *words: str) -> Inputs:
        sets = ["tests", *(self.plan.sets_of(kind) if (kind := self.config.finest_kind) else ())]
        averages = [*map(self.average.file, sets)]
        return {self.matrix: self.matrix.files(), self.average: averages, **self._stamp()}

    def warnings(self) -> list[str]:
        """Where the test skies contradict a precision, once they have been compared."""
        kind, outcome = self.config.finest_kind, self.plan.outcome
        if not (outcome and kind and self.files() and self.is_done()):
            return []
        from modemix.experiment.precision import judged_tests
        from modemix.report.verdict import against_the_precision

        found = read_validation(self.output())
        return against_the_precision(found, kind, outcome, judged_tests(self.experiment))

    def _anafast_matrix(self, pair: str) -> tuple[Array, Aliased | None] | None:
        """The matrix that the same simulations give for anafast's bins, and its aliased part."""
        name, kind = self.config.finest_kind, self.config.estimator
        if name is None or kind.acts_on_maps or kind.purifies:
            return None
        name = self.plan.set_of(name)
        nodes = np.array([column.multipoles.low for column in self.plan.column_sets[name]])
        means = np.array([found.mean for found in self.average.read(name, pair)], dtype=np.float32)
        interpolator = replace(self.experiment.interpolator(pair, "shift"), bins=None)
        values, above = interpolator.averaged(nodes, means[None], self.config.binning)[0], None
        if ALIASED in self.plan.column_sets:
            above = self.experiment.aliased(
                pair, stack(self.average.read(ALIASED, pair)), np.asarray
            )
        return values, above

    def work(self, *words: str) -> None:
        config, bins = self.config, self.config.binning
        theories = {name: self.experiment.test_spectra(name) for name in config.validation}
        estimator = self.experiment.estimator
        tests: dict[str, dict[str, Any]] = {name: {} for name in theories}
        for pair in config.pairs:
            matrices = {kind: self.matrix.read_stand_in(pair, kind) for kind in config.kinds}
            anafast, means = self._anafast_matrix(pair), self.average.read("tests", pair)
            columns = self.plan.column_sets["tests"]
            for (name, cl), found, column in zip(theories.items(), means, columns, strict=True):
                compared = against_skies(matrices, anafast, cl, found[0], estimator, bins)
                tests[name][pair] = {"skies": column.count, **compared}
        write_validation(self.output(), {"ell": bins.centers, "edges": bins.edges, "tests": tests})

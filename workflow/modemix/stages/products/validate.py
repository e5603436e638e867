"""The rule `validate`: compare the matrices' predictions with independent skies."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from modemix.planning.fingerprints import fingerprint
from modemix.products.validation import write_validation
from modemix.runner.stage import Inputs, ProductStage
from modemix.spectra import Array
from modemix.transfer.validation import against_skies


class ValidateStage(ProductStage):
    rule = "validate"
    path = "validation/validation.json"

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not self.config.validation:
            return {}
        tests = self.run.average.fingerprints["tests"], list(self.config.validation)
        return {"validation": fingerprint(self.version, self.run.matrix.fingerprints, tests)}

    def inputs(self, *words: str) -> Inputs:
        run, sets = self.run, filter(None, ("tests", self.config.finest_kind))
        averages = [*map(run.average.file, sets)]
        return {run.matrix: run.matrix.files(), run.average: averages, **self._stamp()}

    def _anafast_matrix(self, pair: str) -> Array | None:
        """The ℓ-by-ℓ matrix that the same simulations give for anafast, if there is one."""
        name, run, kind = self.config.finest_kind, self.run, self.config.estimator
        if name is None or kind.acts_on_maps or kind.purifies:
            return None
        nodes = np.array([column.multipoles.low for column in run.plan.column_sets[name]])
        means = np.array([found.mean for found in run.average.read(name, pair)], dtype=np.float32)
        interpolator = replace(
            self.experiment.interpolator(pair, "shift"), from_pseudo=np.asarray, bins=None
        )
        return interpolator.matrix(nodes, means)

    def work(self, *words: str) -> None:
        config, run, bins = self.config, self.run, self.config.binning
        theories = {name: self.experiment.test_spectra(name) for name in config.validation}
        estimator = self.experiment.estimator
        tests: dict[str, dict[str, Any]] = {name: {} for name in theories}
        for pair in config.pairs:
            matrices = {kind: run.matrix.read_stand_in(pair, kind) for kind in config.kinds}
            anafast, means = self._anafast_matrix(pair), run.average.read("tests", pair)
            columns = run.plan.column_sets["tests"]
            for (name, cl), found, column in zip(theories.items(), means, columns, strict=True):
                compared = against_skies(matrices, anafast, cl, found[0], estimator, bins)
                tests[name][pair] = {"skies": column.count, **compared}
        write_validation(self.output(), {"ell": bins.centers, "edges": bins.edges, "tests": tests})

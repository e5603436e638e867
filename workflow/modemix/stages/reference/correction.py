"""The rule `reference`: find the correction of the stand-in's matrices, and how far it holds."""

import logging
from functools import cached_property

from modemix.planning.fingerprints import fingerprint
from modemix.products.reference import read_reference, write_reference
from modemix.runner.stage import Inputs, ProductStage
from modemix.transfer.reference.trust import Comparison, cautions

log = logging.getLogger("modemix")


class ReferenceStage(ProductStage):
    rule = "reference"
    path = "reference/correction.fits"

    @property
    def _averages(self) -> dict[str, str]:
        """The fingerprint of the stand-in's ℓ-by-ℓ columns, if it has any, by their name."""
        name = self.config.finest_kind
        return {name: self.run.average.fingerprints[name]} if name else {}

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not self.config.reference:
            return {}
        config, run = self.config, self.run
        skies = {
            name: run.plan.theory_fingerprint(one.spectrum)
            for name, one in config.validation.items()
        }
        dependencies = run.matrix.analysis_dependencies, config.input_length, skies, self._averages
        return {
            "reference": fingerprint(self.version, [*run.reference_spectra.jobs()], dependencies)
        }

    def inputs(self, *words: str) -> Inputs:
        spectra, average = self.run.reference_spectra, self.run.average
        return {
            spectra: [*spectra.intermediates()],
            average: [*map(average.file, self._averages)],
            **self._stamp(),
        }

    def work(self, *words: str) -> None:
        draws = self.run.reference_draws
        found = draws.comparisons(self.run.reference_spectra.read(), self.run.matrix.of_averages)
        warnings = [
            *self.run.reference_check.warnings(),
            *cautions(found, draws.settings.first or 0),
        ]
        for warning in warnings:
            log.warning("%s", warning)
        write_reference(self.output(), found, warnings)

    def read(self) -> tuple[dict[str, Comparison], list[str]]:
        """Each pair's comparison, and the warnings. Both are empty until there is a correction."""
        return (
            read_reference(self.output())
            if self.config.reference and self.output().exists()
            else ({}, [])
        )

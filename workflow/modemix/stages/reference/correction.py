"""The rule `reference`: find the correction of the stand-in's matrices, and how far it holds."""

from dataclasses import dataclass
from functools import cached_property

from modemix.planning.fingerprints import fingerprint
from modemix.products.reference import read_reference, write_reference
from modemix.runner.product import ProductStage
from modemix.runner.stage import Inputs
from modemix.stages.reference.check import ReferenceCheckStage
from modemix.stages.reference.spectra import ReferenceSpectraStage
from modemix.stages.simulate.average import AverageStage
from modemix.transfer.reference.trust import Comparison


@dataclass(eq=False)
class ReferenceStage(ProductStage):
    reference_check: ReferenceCheckStage
    reference_spectra: ReferenceSpectraStage
    average: AverageStage

    rule = "reference"
    path = "reference/correction.fits"

    @property
    def _averages(self) -> dict[str, str]:
        """The fingerprint of the stand-in's ℓ-by-ℓ columns, if it has any, by their name."""
        names = self.plan.sets_of(kind) if (kind := self.config.finest_kind) else []
        return {name: self.average.fingerprints[name] for name in names}

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not self.config.reference:
            return {}
        config = self.config
        skies = {
            name: self.plan.theory_fingerprint(one.spectrum)
            for name, one in config.validation.items()
        }
        dependencies = (
            self.context.fingerprints.analysis,
            config.input_length,
            skies,
            self._averages,
        )
        # The windows that judge the correction are those of the interpolated matrix.
        method = self.average.method_of(str(config.finest_kind))
        jobs = [*self.reference_spectra.jobs()]
        return {"reference": fingerprint(self.version, jobs, dependencies, method)}

    def inputs(self, *words: str) -> Inputs:
        spectra, average = self.reference_spectra, self.average
        return {
            spectra: [*spectra.intermediates()],
            average: [*map(average.file, self._averages)],
            **self._stamp(),
        }

    def work(self, *words: str) -> None:
        spectra, problems = self.reference_spectra.read(), self.reference_check.problems()
        found = self.context.reference_draws.correction(spectra, self.average.matrix, problems)
        write_reference(self.output(), *found)

    def read(self) -> tuple[dict[str, Comparison], list[str]]:
        """Each pair's comparison, and the warnings. Both are empty until there is a correction."""
        return (
            read_reference(self.output())
            if self.config.reference and self.output().exists()
            else ({}, [])
        )

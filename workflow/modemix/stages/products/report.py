"""The rule `report`: draw the figures, and put them on one page with the verdict."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from modemix.bandpowers.handed_on import handed_on
from modemix.bandpowers.layout import some_bands, some_pairs
from modemix.experiment.bandpowers import cautions
from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import read_bandpowers
from modemix.products.validation import read_validation
from modemix.report.results import Results
from modemix.runner.product import ProductStage
from modemix.runner.stage import Inputs
from modemix.stages.products.bandpowers import BandpowersStage
from modemix.stages.products.matrix import MatrixStage
from modemix.stages.products.validate import ValidateStage
from modemix.stages.reference.correction import ReferenceStage
from modemix.stages.simulate.first_check import FirstCheckStage


@dataclass(eq=False)
class ReportStage(ProductStage):
    first_check: FirstCheckStage
    reference: ReferenceStage
    matrix: MatrixStage
    validate: ValidateStage
    bandpowers: BandpowersStage

    rule = "report"
    path = "report.html"
    version = 3

    @property
    def figures(self) -> Path:
        return self.context.results / "figures"

    @property
    def _shown(self) -> list[ProductStage]:
        return [self.matrix, self.validate, self.bandpowers]

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        shown = {name: value for stage in self._shown for name, value in stage.fingerprints.items()}
        return {"report": fingerprint(self.version, shown)}

    def inputs(self, *words: str) -> Inputs:
        return {**{stage: stage.files() for stage in self._shown}, **self._stamp()}

    def work(self, *words: str) -> None:
        from modemix.report.page import write_report
        from modemix.stages.products.pictures import pictures_of

        config = self.config
        theories = {name: self.experiment.test_spectra(name) for name in config.validation}
        found = read_bandpowers(self.bandpowers.output()) if config.data else None
        validation = read_validation(self.validate.output()) if config.validation else None
        assumed = [*self.context.snapshot.assumptions, *self.first_check.assumptions()]
        comparisons, doubts = self.reference.read()
        shown, warnings = some_pairs(config.pairs), self.validate.warnings()
        if len(shown) < len(config.pairs):
            warnings.append(
                f"Figures and tables show the bands {', '.join(some_bands(config.bands))} alone. "
                "The verdicts and the fit are of all."
            )
        if found:
            warnings += [
                *cautions(found, self.experiment.fiducial),
                *filter(None, [handed_on(found)[1]]),
            ]
        filtered = {one.band for one in config.reobserved}
        each = (
            Results(
                pair=pair,
                bins=config.binning,
                matrices={kind: self.matrix.read(pair, kind) for kind in config.kinds},
                theories=theories or {"fiducial": self.experiment.fiducial},
                validation=validation,
                bandpowers=found,
                warnings=[
                    *self.context.warnings,
                    *self.plan.shortfall,
                    *doubts,
                    *warnings,
                ],
                simulated_flight=config.flies,
                reference=comparisons.get(pair),
                assumptions=[*dict.fromkeys(assumed)],
            )
            # The method is shown on the last.
            for pair in sorted(shown, key=lambda pair: filtered >= {*config.pairs[pair]})
        )
        pictures = pictures_of(self.plan, self.first_check.picture)
        write_report(self.output(), self.figures, each, pictures, len(shown))

"""The rule `report`: draw the figures, and put them on one page with the verdict."""

from functools import cached_property
from pathlib import Path

from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import read_bandpowers
from modemix.products.validation import read_validation
from modemix.report.results import Results
from modemix.runner.stage import Inputs, ProductStage


class ReportStage(ProductStage):
    rule = "report"
    path = "report.html"
    version = 2

    @property
    def figures(self) -> Path:
        return self.run.results / "figures"

    @property
    def _shown(self) -> list[ProductStage]:
        return [self.run.matrix, self.run.validate, self.run.bandpowers]

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        shown = {name: value for stage in self._shown for name, value in stage.fingerprints.items()}
        return {"report": fingerprint(self.version, shown)}

    def inputs(self, *words: str) -> Inputs:
        return {**{stage: stage.files() for stage in self._shown}, **self._stamp()}

    def cost(self, *words: str) -> Cost:
        own, picture = super().cost(), self._cost_of_passes(self.config.observer.built_in)
        seconds = len(self.config.pairs) * own.seconds + picture.seconds
        return Cost(seconds, max(own.memory_mb, picture.memory_mb), 0)

    def work(self, *words: str) -> None:
        from modemix.report.page import write_report
        from modemix.stages.products.pictures import pictures_of

        config, run = self.config, self.run
        theories = {name: self.experiment.test_spectra(name) for name in config.validation}
        found = read_bandpowers(run.bandpowers.output()) if config.data else None
        validation = read_validation(run.validate.output()) if config.validation else None
        comparisons, doubts = run.reference.read()
        each = (
            Results(
                pair=pair,
                bins=config.binning,
                matrices={kind: run.matrix.read(pair, kind) for kind in config.kinds},
                theories=theories or {"fiducial": self.experiment.fiducial},
                validation=validation,
                bandpowers=found,
                warnings=[
                    *run.snapshot.warnings,
                    *doubts,
                    *(run.bandpowers.cautions(found) if found else []),
                ],
                simulated_flight=config.flies,
                reference=comparisons.get(pair),
            )
            for pair in config.pairs
        )
        write_report(self.output(), self.figures, each, pictures_of(run), len(config.pairs))

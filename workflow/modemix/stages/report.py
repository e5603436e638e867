"""The rule `report`: draw the figures, and put them on one page with the verdict."""

from functools import cached_property
from pathlib import Path

from modemix.bandpowers.split_bias import describe_split_bias
from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import read_bandpowers
from modemix.products.validation import read_validation
from modemix.report.results import Results
from modemix.stages.stage import Inputs, ProductStage


class ReportStage(ProductStage):
    rule = "report"
    path = "report.html"

    @property
    def figures(self) -> Path:
        return self.run.results / "figures"

    @property
    def _shown(self) -> list[ProductStage]:
        return [stage for stage in self.run.product_stages if stage is not self]

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        shown = {name: value for stage in self._shown for name, value in stage.fingerprints.items()}
        return {"report": fingerprint(self.version, shown)}

    def inputs(self, *words: str) -> Inputs:
        return {**{stage: stage.files() for stage in self._shown}, **self._stamp()}

    def work(self, *words: str) -> None:
        from modemix.report.page import write_report

        config, run = self.config, self.run
        # The figures show the highest band, as the paper's do. The tables cover every pair.
        pair = list(config.pairs)[-1]
        theories = {name: self.experiment.test_spectra(name) for name in config.validation}
        found = read_bandpowers(run.bandpowers.output()) if config.data else None
        bounds = describe_split_bias(found, self.experiment.fiducial) if found else []
        results = Results(
            pair=pair,
            bins=config.binning,
            matrices={kind: run.matrix.read(pair, kind) for kind in config.kinds},
            theories=theories or {"fiducial": self.experiment.fiducial},
            validation=read_validation(run.validate.output()) if config.validation else None,
            bandpowers=found,
            warnings=[*run.snapshot.warnings, *bounds],
            simulated_flight=config.flies,
        )
        write_report(self.output(), self.figures, results)

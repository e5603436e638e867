"""The rule `bandpowers`: take the cross-spectra between splits, and correct their mean."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from modemix.bandpowers.analysis import Analysis
from modemix.experiment.bandpowers import DataAnalysis, Measured, bandpowers_of_skies
from modemix.experiment.data import DataMaps
from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpower_folder import write_bandpower_folder
from modemix.runner.product import ProductStage
from modemix.runner.stage import Inputs
from modemix.spectra import SPECTRA
from modemix.stages.products.leakage import LeakageStage
from modemix.stages.products.matrix import MatrixStage
from modemix.stages.products.simulate_data import SimulateDataStage
from modemix.stages.products.split_skies import SplitSkiesStage
from modemix.stages.simulate.average import AverageStage
from modemix.stages.simulate.sums_file import read_sums


@dataclass(eq=False)
class BandpowersStage(ProductStage):
    matrix: MatrixStage
    average: AverageStage
    leakage: LeakageStage
    simulate_data: SimulateDataStage
    split_skies: SplitSkiesStage

    rule = "bandpowers"
    path = "bandpowers/bandpowers.fits"
    version = 6

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not (data := self.config.data):
            return {}
        content = self.plan.content
        if data.simulate:
            maps = fingerprint(
                self.simulate_data.fingerprint, DataMaps(self.experiment).crossing.groups
            )
        else:
            sets = [None, *range(data.simulation_count)]
            splits = {
                band: [[*map(content, data.files(band, one))] for one in sets]
                for band in data.splits
            }
            leakage = data.template and [*map(self.leakage.fingerprint_of, self.config.receivers)]
            outside = [(one.is_outside, one.reobserve_data) for one in self.config.receivers]
            dependencies = [splits, leakage, outside, DataMaps(self.experiment).crossing.groups]
            maps = fingerprint(self.version, self.context.fingerprints.band_maps, dependencies)
        subtract = data.simulate and data.simulate.subtract_leakage
        tests = self.plan.calibrating_test and self.average.fingerprints["tests"]
        own = (
            subtract,
            tests,
            self.split_skies.fingerprint,
            data.null_tests,
            *DataMaps(self.experiment).dependencies,
            *filter(None, [data.spectra]),
        )
        return {"bandpowers": fingerprint(self.version, self.matrix.fingerprints, maps, own)}

    def _test_files(self) -> list[Path]:
        if not (test := self.plan.calibrating_test):
            return []
        batches = (one for one in self.context.batches if test[1].label in one.pieces)
        return [self.average.sums.spectra.output(batch.name) for batch in batches]

    def inputs(self, *words: str) -> Inputs:
        weights = self.leakage.preparations.coadd_weights
        return {
            self.matrix: self.matrix.files(),
            self.average.sums.spectra: self._test_files(),
            self.simulate_data: [*self.simulate_data.intermediates()],
            self.leakage: self.leakage.files(*self.config.receivers),
            self.split_skies: [*self.split_skies.intermediates()],
            weights: weights.files() * bool([*self.leakage.jobs()]),
            **self._stamp(),
        }

    @property
    def data_analysis(self) -> DataAnalysis:
        tests = None
        if test := self.plan.calibrating_test:
            sums = (read_sums(path, test[1].label) for path in self._test_files())
            tests = test[0], bandpowers_of_skies(self.experiment, test[1], sums)
        measured = Measured(
            self.matrix.read, self.config.kinds, self.context.final_splitting, tests
        )
        return DataAnalysis(self.experiment, measured)

    def analysis(self, bands: list[str]) -> Analysis:
        """For other maps of these bands, with this run's matrices and test skies."""
        return self.data_analysis.prepared(DataMaps(self.experiment), bands, SPECTRA)[0]

    def work(self, *words: str) -> None:
        data = DataMaps(self.experiment)
        found = self.data_analysis(
            data, self.leakage.read, self.simulate_data.read, self.split_skies.read
        )
        write_bandpower_folder(self.output().parent, found)

"""The rule `bandpowers`: take the cross-spectra between splits, and correct their mean."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from modemix.bandpowers.analysis import Analysis
from modemix.bandpowers.correction import Correction, spectra_in
from modemix.bandpowers.covariance.sample_variance import TestSkies
from modemix.bandpowers.leakage import subtract_leakage
from modemix.bandpowers.result import Bandpowers
from modemix.bandpowers.split_bias import describe_split_bias, split_bias
from modemix.experiment.data import DataMaps
from modemix.experiment.observing import lacks_splits
from modemix.files.tables.spectra import write_spectra
from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import write_bandpowers
from modemix.products.sacc_file import left_out, write_sacc
from modemix.runner.stage import Inputs, ProductStage
from modemix.spectra import SPECTRA, Array
from modemix.stages.simulate.spectra import read_sums
from modemix.transfer.columns.column import Column
from modemix.transfer.matrix import TransferMatrix

log = logging.getLogger("modemix")
_FEWEST_SKIES = 10
# Leakage from T below this share of BB does not change its variance.
_NOTABLE_LEAKAGE = 0.05
_NOTABLE_NOISE_RATIO = 1.2


class BandpowersStage(ProductStage):
    rule = "bandpowers"
    path = "bandpowers/bandpowers.fits"
    version = 3

    @cached_property
    def _data(self) -> DataMaps:
        return DataMaps(self.experiment)

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        if not (data := self.config.data):
            return {}
        run, content = self.run, self.run.plan.content
        if data.simulate:
            maps = run.simulate_data.fingerprint
        else:
            sets = [None, *range(data.simulation_count)]
            splits = {
                band: [[*map(content, data.files(band, one))] for one in sets]
                for band in data.splits
            }
            leakage = data.template and [*map(run.leakage.fingerprint_of, self.config.receivers)]
            dependencies = [splits, leakage]
            maps = fingerprint(self.version, run.coadd_weights.fingerprint, dependencies)
        subtract = data.simulate and data.simulate.subtract_leakage
        tests = self._test_name and run.average.fingerprints["tests"]
        own = subtract, tests, data.null_tests, vars(data.fiducial_dust), self._data.frequencies
        return {"bandpowers": fingerprint(self.version, run.matrix.fingerprints, maps, own)}

    @cached_property
    def _test_name(self) -> str | None:
        """The test skies that sharpen the sample variance.

        Thinned ones are not kept one by one, and a stand-in's are not the real pipeline's.
        """
        config, known = self.config, self.run.plan.theory_fingerprint
        tests = [name for name, one in config.validation.items() if one.skies >= _FEWEST_SKIES]
        tests.sort(
            key=lambda name: known(config.validation[name].spectrum) != known(config.fiducial)
        )
        return (
            tests[0] if tests and not (self.run.plan.splitting.thin or config.reference) else None
        )

    @property
    def _test_column(self) -> Column:
        place = list(self.config.validation).index(str(self._test_name))
        return self.run.plan.column_sets["tests"][place]

    def _test_files(self) -> list[Path]:
        if not self._test_name:
            return []
        batches = (one for one in self.run.batches if self._test_column.label in one.pieces)
        return [self.run.spectra.output(batch.name) for batch in batches]

    def inputs(self, *words: str) -> Inputs:
        run = self.run
        return {
            run.matrix: run.matrix.files(),
            run.spectra: self._test_files(),
            run.simulate_data: [*run.simulate_data.intermediates()],
            run.leakage: run.leakage.files(*self.config.receivers),
            run.coadd_weights: run.coadd_weights.files() * run.leakage.is_needed,
            **self._stamp(),
        }

    def _splits(self, bands: list[str]) -> tuple[Array, Sequence[str]]:
        """The maps (bands, splits, the mask's pixels, 3), and the spectra that they hold."""
        if self._data.settings.simulate:
            return np.array([*map(self.run.simulate_data.read, bands)]), SPECTRA
        maps, leakage = np.array([*map(self._data.splits, bands)]), self.run.leakage
        spectra = spectra_in(maps)
        if leakage.is_needed:
            for index, band in enumerate(bands):
                maps[index] = subtract_leakage(maps[index], leakage.read(band))
        return maps, spectra

    def _test_skies(self, pairs: Sequence[str]) -> TestSkies | None:
        if not self._test_name:
            return None
        config, experiment, column = self.config, self.experiment, self._test_column
        places, each = [list(config.pairs).index(pair) for pair in pairs], dict[int, Array]()
        for path in self._test_files():
            cells, sums = read_sums(path, column.label)
            found = experiment.estimator.bandpowers(
                sums[:, places, 0].astype(float), config.binning
            )
            each |= dict(zip(cells[:, 0], found, strict=True))
        sky = experiment.test_spectra(self._test_name)[:, : config.input_length]
        as_data = np.array_equal(sky, experiment.fiducial)
        if self._data.settings.subtracts_leakage:
            matrix = self.run.matrix.read(pairs[-1], "binned")
            whole, clean = (
                one.apply(sky)[2] for one in (matrix, matrix.without_temperature_leakage())
            )
            spread = matrix.apply_error(sky * np.eye(6)[0, :, None])[2]
            as_data &= bool(
                np.all(np.abs(whole - clean) + spread <= _NOTABLE_LEAKAGE * np.abs(clean))
            )
        return TestSkies(sky, np.array([each[index] for index in range(column.count)]), as_data)

    def analysis(self, bands: list[str], spectra: Sequence[str] = SPECTRA) -> Analysis:
        """For split maps of these bands, with this run's matrices and test skies."""
        config, experiment = self.config, self.experiment

        def matrix(pair: str, kind: str) -> TransferMatrix:
            read = self.run.matrix.read(pair, kind)
            # Leakage that was taken out of the maps must not be corrected for again.
            subtracted = self._data.settings.subtracts_leakage
            return read.without_temperature_leakage() if subtracted else read

        pairs = {name: pair for name, pair in config.pairs.items() if set(pair) <= set(bands)}
        correction = Correction(
            experiment.estimator,
            bands,
            pairs,
            lambda pair: (matrix(pair, "binned"), matrix(pair, str(config.finest_kind))),
            spectra,
            self._data.fiducial(pairs.values()),
        )
        beams = [experiment.beam_power(pair, config.input_length - 1) for pair in pairs.values()]
        tests = self._test_skies(list(pairs))
        return Analysis(correction, experiment.mask_kernel, np.array(beams), tests, config.seed)

    def function_windows(self, correction: Correction) -> Array:
        """The windows that the transfer function alone would give."""
        matrices = (self.run.matrix.read(pair, "function") for pair in correction.pairs)
        rows = np.array([matrix.binned_rows(correction.bins) for matrix in matrices])
        return correction.unmixed(rows).astype(np.float32)

    def work(self, *words: str) -> None:
        config, data, settings, bands = (
            self.config,
            self._data,
            self._data.settings,
            self._data.bands,
        )
        maps, spectra = self._splits(bands)
        analysis, output = self.analysis(bands, spectra), self.output()
        simulations = (
            np.array([data.splits(band, index) for band in bands])
            for index in range(settings.simulation_count)
        )
        cross = analysis.correction.cross_spectra(maps)
        result = analysis.of_spectra(cross, maps, simulations, settings.null_tests)
        info: dict[str, Any] = {
            "windows_from": config.finest_kind,
            "leakage_subtracted": settings.subtracts_leakage,
            "simulated": bool(settings.simulate),
            "frequencies": data.frequencies,
            "dust": vars(settings.fiducial_dust),
            "test_skies": self._test_name,
            "left_out_of_sacc": np.nan_to_num(left_out(result, analysis.correction.sky)).tolist(),
            "config": config.model_dump(mode="json"),
        }
        if lacks_splits(settings, self.run.final_splitting):
            matrices = [self.run.matrix.read(pair, "binned") for pair in result.pairs]
            info["split_bias"] = split_bias(cross, matrices, result.spectra)
        windows = self.function_windows(analysis.correction)
        result = replace(result, info=result.info | info, function_windows=windows)
        for sentence in self.cautions(result):
            log.warning("%s", sentence)
        for pair, cl, errors in zip(result.pairs, result.cl, result.error, strict=True):
            notes = [f"Corrected bandpowers for {pair}. The errors are from noise alone."]
            path = output.with_name(f"{pair}.txt")
            write_spectra(path, result.bins.centers, cl, notes=notes, errors=errors)
        write_sacc(output.with_name("bandpowers.sacc"), result, analysis.correction.sky)
        write_bandpowers(output, result)

    def cautions(self, found: Bandpowers) -> list[str]:
        """What may mislead a reader of these bandpowers."""
        sentences = describe_split_bias(found, self.experiment.fiducial)
        for band, ratios in zip(
            found.bands, found.info.get("noise_over_simulated", ()), strict=False
        ):
            worst = max(ratios, key=lambda ratio: max(ratio, 1 / max(ratio, 1e-30)))
            if not 1 / _NOTABLE_NOISE_RATIO < worst < _NOTABLE_NOISE_RATIO:
                sentences.append(
                    f"data.noise_simulations: the splits of band {band} have {worst:.2g} times "
                    f"their noise power in {SPECTRA[ratios.index(worst)]}, and the errors follow "
                    "the simulations. Check their level and units, or remove them."
                )
        return sentences

"""The rule `bandpowers`: take the cross-spectra between splits, and correct their mean."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from modemix.bandpowers.correct import Correction, spectra_in
from modemix.bandpowers.leakage import subtract_leakage
from modemix.bandpowers.split_bias import describe_split_bias, split_bias
from modemix.config.data import DataMaps
from modemix.config.observing import lacks_splits
from modemix.files.spectra import write_spectra
from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import write_bandpowers
from modemix.products.sacc_file import left_out, write_sacc
from modemix.spectra import SPECTRA, Array
from modemix.stages.stage import Inputs, ProductStage
from modemix.transfer.matrix import TransferMatrix

log = logging.getLogger("modemix")


class BandpowersStage(ProductStage):
    rule = "bandpowers"
    path = "bandpowers/bandpowers.fits"
    version = 2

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
            splits = {band: [*map(content, data.files(band))] for band in data.splits}
            leakage = data.template and [*map(run.leakage.fingerprint_of, self.config.receivers)]
            facts = [splits, leakage]
            maps = fingerprint(self.version, run.coadd_weights.fingerprint, facts)
        subtract = data.simulate and data.simulate.subtract_leakage
        return {"bandpowers": fingerprint(run.matrix.fingerprints, maps, subtract)}

    def inputs(self, *words: str) -> Inputs:
        run = self.run
        return {
            run.matrix: run.matrix.files(),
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

    def correction(self, bands: list[str], spectra: Sequence[str] = SPECTRA) -> Correction:
        """For split maps of these bands, with this run's matrices."""

        def matrix(pair: str, kind: str) -> TransferMatrix:
            read = self.run.matrix.read(pair, kind)
            # Leakage that was taken out of the maps must not be corrected for again.
            subtracted = self._data.settings.subtracts_leakage
            return read.without_temperature_leakage() if subtracted else read

        pairs = {name: pair for name, pair in self.config.pairs.items() if set(pair) <= set(bands)}
        finest = str(self.config.finest_kind)
        return Correction(
            self.experiment.estimator,
            bands,
            pairs,
            lambda pair: (matrix(pair, "binned"), matrix(pair, finest)),
            spectra,
        )

    def work(self, *words: str) -> None:
        config, settings, bands = self.config, self._data.settings, self._data.bands
        output, fiducial = self.output(), self.experiment.fiducial
        maps, spectra = self._splits(bands)
        correction = self.correction(bands, spectra)
        result = correction.of_spectra(cross := correction.cross_spectra(maps))
        info: dict[str, Any] = {
            "windows_from": config.finest_kind,
            "leakage_subtracted": settings.subtracts_leakage,
            "simulated": bool(settings.simulate),
            "left_out_of_sacc": np.nan_to_num(left_out(result, fiducial)).tolist(),
            "config": config.model_dump(mode="json"),
        }
        if lacks_splits(settings, self.run.plan.division):
            matrices = [self.run.matrix.read(pair, "binned") for pair in result.pairs]
            info["split_bias"] = split_bias(cross, matrices, result.spectra)
        result = replace(result, info=result.info | info)
        for sentence in describe_split_bias(result, fiducial):
            log.warning("%s", sentence)
        for pair, cl, errors in zip(result.pairs, result.cl, result.error, strict=True):
            notes = [f"Corrected bandpowers for {pair}. The errors are from noise alone."]
            path = output.with_name(f"{pair}.txt")
            write_spectra(path, result.bins.centers, cl, notes=notes, errors=errors)
        write_sacc(output.with_name("bandpowers.sacc"), result, fiducial)
        write_bandpowers(output, result)

"""From a config's split maps and its matrices to corrected bandpowers."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from modemix.bandpowers.analysis import Analysis
from modemix.bandpowers.correction import Correction, spectra_in
from modemix.bandpowers.covariance.leftover import Leftover
from modemix.bandpowers.covariance.sample_variance import TestSkies
from modemix.bandpowers.few_splits import describe_few_splits
from modemix.bandpowers.leakage import POLARIZED, subtract_leakage
from modemix.bandpowers.result import Bandpowers
from modemix.bandpowers.split_bias import describe_split_bias, split_bias
from modemix.experiment.data import DataMaps
from modemix.experiment.experiment import Experiment
from modemix.experiment.splitting import Splitting, lacking_splits
from modemix.products.sacc_file import left_out
from modemix.spectra import SPECTRA, Array, Spectra
from modemix.transfer.columns.column import Column
from modemix.transfer.columns.sums import Sums
from modemix.transfer.matrix import TransferMatrix

log = logging.getLogger("modemix")
# Leakage from T below this share of BB does not change its variance.
_NOTABLE_LEAKAGE = 0.05
_NOTABLE_NOISE_RATIO = 1.2


@dataclass(frozen=True)
class Measured:
    """What simulation has found, and all data sets of a config share."""

    matrix: Callable[[str, str], TransferMatrix]  #: of a pair of bands and a kind
    kinds: Sequence[str]  #: of matrix that there are
    splitting: Splitting  #: of the pipeline that the matrices describe
    #: The name of the test skies that calibrate the sample variance, and `bandpowers_of_skies`.
    tests: tuple[str, Array] | None = None


def bandpowers_of_skies(experiment: Experiment, column: Column, found: Iterable[Sums]) -> Array:
    """Each test sky's observed bandpowers, (skies, pairs, 6, bins), from the column's sums."""
    each, bins = dict[int, Array](), experiment.config.binning
    for cells, sums in found:
        binned = experiment.estimator.bandpowers(sums[:, :, 0].astype(float), bins)
        each |= zip(cells[:, 0], binned, strict=True)
    return np.array([each[index] for index in range(column.count)])


class DataAnalysis:
    """What does not depend on the maps is kept for the next set of them."""

    def __init__(self, experiment: Experiment, measured: Measured) -> None:
        self._experiment, self._config, self._measured = experiment, experiment.config, measured
        self._kept: tuple[Any, Analysis, Array | None] | None = None
        self._leftovers: tuple[Any, list[Leftover | None]] | None = None
        self._is_first = True

    def __call__(
        self,
        data: DataMaps,
        leakage: Callable[[str], Iterable[Array]],
        simulated: Callable[[str], tuple[Array, Array]],
        split_skies: Callable[[str], Array | None],
    ) -> Bandpowers:
        """Where `data` needs them, the last three give a band's maps of the template in each part,
        its `simulated_splits`, and its `SplitSkies.maps`."""
        settings, measured, crossing = data.settings, self._measured, data.crossing
        maps, spectra = _splits(data, leakage, simulated)
        analysis, function_windows = self.prepared(data, data.bands, spectra)
        simulations = (
            [data.splits(band, index) for band in data.bands]
            for index in range(settings.simulation_count)
        )
        key = analysis, crossing, settings.split_skies
        if not self._leftovers or self._leftovers[0] != key:
            each = ([split_skies(data.bands[band]) for band in own] for own in crossing.groups)
            self._leftovers = key, [_leftover(analysis, own, spectra) for own in each]
        cross = analysis.correction.cross_spectra(maps)
        found = analysis(
            maps, simulations, settings.null_tests, cross, crossing, self._leftovers[1]
        )
        info: dict[str, Any] = {
            "windows_from": self._config.finest_kind,
            "leakage_subtracted": settings.subtracts_leakage,
            "simulated": bool(settings.simulate),
            **data.info,
            "test_skies": measured.tests and measured.tests[0],
            "left_out_of_sacc": np.nan_to_num(left_out(found, analysis.correction.sky)).tolist(),
            "config": data.config.model_dump(mode="json"),
        }
        if lacking := lacking_splits(data.config, measured.splitting):
            matrices = [measured.matrix(pair, "binned") for pair in found.pairs]
            info["split_bias"] = split_bias(cross, crossing, matrices, found.spectra)
            info["split_bias_of"] = lacking
        found = found._with(info=found.info | info, function_windows=function_windows)
        # What the observer lacks is the same for all data sets.
        for sentence in cautions(found, self._experiment.fiducial, of_observer=self._is_first):
            log.warning("%s", sentence)
        self._is_first = False
        return found

    def prepared(
        self, data: DataMaps, bands: list[str], spectra: Sequence[str]
    ) -> tuple[Analysis, Array | None]:
        """The `Analysis` of some bands, and the windows that F_ℓ alone would give."""
        config, experiment, settings = self._config, self._experiment, data.settings
        key = (
            (data.config.seed, bands),
            data.dependencies,
            spectra,
            settings.subtracts_leakage,
            settings.spectra,
        )
        if self._kept and self._kept[0] == key:
            return self._kept[1:]

        def matrices(pair: str) -> tuple[TransferMatrix, TransferMatrix]:
            both = (self._measured.matrix(pair, one) for one in ("binned", str(config.finest_kind)))
            # Leakage that was taken out of the maps must not be corrected for again.
            binned, fine = (
                one.without_temperature_leakage() if settings.subtracts_leakage else one
                for one in both
            )
            return binned, fine

        pairs = {name: pair for name, pair in config.pairs.items() if set(pair) <= set(bands)}
        sky = data.fiducial(pairs.values())
        wanted = settings.spectra or SPECTRA
        correction = Correction(experiment.estimator, bands, pairs, matrices, spectra, sky, wanted)
        beams = [experiment.beam_power(pair, config.input_length - 1) for pair in pairs.values()]
        tests, windows = self._test_skies(data, list(pairs)), None
        analysis = Analysis(
            correction, experiment.mask_kernel, np.array(beams), tests, data.config.seed
        )
        if "function" in self._measured.kinds:
            each = (self._measured.matrix(pair, "function") for pair in pairs)
            rows = np.array([matrix.binned_rows(correction.bins) for matrix in each])
            windows = correction.unmixed(rows).astype(np.float32)
        self._kept = key, analysis, windows
        return analysis, windows

    def _test_skies(self, data: DataMaps, pairs: list[str]) -> TestSkies | None:
        if not self._measured.tests:
            return None
        config, (name, found) = self._config, self._measured.tests
        fiducial = self._experiment.whole_fiducial
        sky = self._experiment.test_spectra(name)[:, : fiducial.shape[1]]
        as_data = np.array_equal(sky, fiducial)
        if data.settings.subtracts_leakage:
            matrix = self._measured.matrix(pairs[-1], "binned")
            whole, clean = matrix.apply(sky)[2], matrix.without_temperature_leakage().apply(sky)[2]
            leakage = np.abs(whole - clean) + matrix.apply_error(sky * np.eye(6)[0, :, None])[2]
            as_data &= bool(np.all(leakage <= _NOTABLE_LEAKAGE * np.abs(clean)))
        return TestSkies(sky, found[:, [*map(list(config.pairs).index, pairs)]], as_data)


def _leftover(
    analysis: Analysis, maps: Sequence[Array | None], spectra: Sequence[str]
) -> Leftover | None:
    """Of an instrument, if any band has `maps`. They lose the Stokes parameters that data lack."""
    if not (known := [one for one in maps if one is not None]):
        return None
    held = np.isin(["TT", "EE", "EE"], spectra)[:, None]
    each = (np.zeros_like(known[0]) if one is None else one for one in maps)
    return analysis.leftover([one if held.all() else one * held for one in each])


def _splits(
    data: DataMaps,
    leakage: Callable[[str], Iterable[Array]],
    simulated: Callable[[str], tuple[Array, Array]],
) -> tuple[list[Array], Sequence[str]]:
    """Each band's maps (splits, the mask's pixels, 3), and the spectra that they hold."""
    if data.settings.simulate:
        subtracted = data.settings.subtracts_leakage * POLARIZED
        return [maps - subtracted * leaked for maps, leaked in map(simulated, data.bands)], SPECTRA
    maps = [*map(data.splits, data.bands)]
    spectra = min(map(spectra_in, maps), key=len)
    for index, band in enumerate(data.bands if data.settings.template else ()):
        if not data.config.receivers_in(band)[0].is_unfiltered:
            maps[index] = subtract_leakage(maps[index], np.array([*leakage(band)])[..., 0])
    return maps, spectra


def cautions(found: Bandpowers, fiducial: Spectra, *, of_observer: bool = True) -> list[str]:
    """What may mislead a reader of these bandpowers."""
    sentences = describe_split_bias(found, fiducial) if of_observer else []
    sentences += describe_few_splits(found) if of_observer else []
    for band, ratios in zip(found.bands, found.info.get("noise_over_simulated", ()), strict=False):
        worst = max(ratios, key=lambda ratio: max(ratio, 1 / max(ratio, 1e-30)))
        if not 1 / _NOTABLE_NOISE_RATIO < worst < _NOTABLE_NOISE_RATIO:
            sentences.append(
                f"data.noise_simulations: the splits of band {band} have {worst:.2g} times "
                f"their noise power in {SPECTRA[ratios.index(worst)]}, and the errors follow "
                "the simulations. Check their level and units, or remove them."
            )
    return sentences

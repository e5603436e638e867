"""The maps that `data` describes: the user's splits and template, or simulated ones."""

from typing import Any

import numpy as np

from modemix.bandpowers.leakage import template_sky
from modemix.bandpowers.simulated import observe_split, split_inverse
from modemix.config import inputs, parts
from modemix.config.experiment import Experiment
from modemix.files.maps import load_map
from modemix.observe.coverage import Coverage
from modemix.observe.interface import MapSkies
from modemix.observe.timestream.flight import SPLITS, FlightScan
from modemix.sky.beams import gaussian_beam
from modemix.sky.multipoles import Multipoles
from modemix.sky.pixels import all_pixels
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, Array, Spectra


class DataMaps:
    """The data of an experiment whose config has `data`. All maps are in μK."""

    def __init__(self, experiment: Experiment) -> None:
        assert experiment.config.data
        self._experiment, self._config = experiment, experiment.config
        self.settings = experiment.config.data

    @property
    def bands(self) -> list[str]:
        """Those that have data."""
        settings = self.settings
        return [band for band in self._config.bands if settings.simulate or band in settings.splits]

    def _read(self, path: str, units: str | None) -> Array:
        return inputs.in_microkelvin(load_map(path), units, self._config.nside, self._config.frame)

    def check(self) -> None:
        """Read all that is named, so that a bad file is refused before any job."""
        if self.settings.simulate:
            self._simulated_spectra()
        for paths in self.settings.splits.values():
            for path in paths:
                self._read(path, self.settings.units)
        if template := self.settings.template:
            self._read(template.map, template.units)

    def splits(self, band: str) -> Array:
        """The user's maps of a band, (splits, the mask's pixels, 3)."""
        maps = (self._read(path, self.settings.units) for path in self.settings.splits[band])
        return np.array([whole[:, self._experiment.pixels].T for whole in maps])

    def template(self, receiver: parts.Receiver) -> MapSkies:
        """The temperature template, as a receiver's beam sees it."""
        template, lmax = self.settings.template, self._config.sky_lmax
        assert template
        temperature = self._read(template.map, template.units)[0]
        own, wanted = gaussian_beam(template.fwhm, lmax), self._experiment.beam(receiver, lmax)
        return template_sky(temperature, own[0], wanted[0])

    def _simulated_spectra(self) -> Spectra:
        assert self.settings.simulate
        length = self._config.sky_lmax + 1
        return inputs.sky_theory(self.settings.simulate.sky, length, "data.simulate.sky")

    def flight_splits(self, band: str, count: int = 1) -> tuple[Array, Array, Array]:
        """Gaussian skies through each split of the built-in flight.

        Returns their maps and those of their T alone, (splits, pixels, 3, count), and the splits'
        N⁻¹. Without `split_signal`, one map of the whole flight stands for all the splits.
        """
        config, experiment, settings = self._config, self._experiment, self.settings.simulate
        assert settings
        kind: Any = config.observer
        multipoles = Multipoles(LMIN, config.sky_lmax + 1)
        alm = gaussian_alm(self._simulated_spectra(), multipoles, [config.seed, 2], range(count))
        window = experiment.pixel_window(config.sky_lmax)[[0, 1, 1]]
        draws, skies = [Draws("data", multipoles, range(count), window, lambda: alm)], {}
        for one in config.receivers_in(band):
            drawn = DrawnSkies(
                config.nside, draws, MIXED + "T", experiment.beam(one, config.sky_lmax)
            )
            skies[one] = MapSkies(drawn.render(all_pixels(config.nside), slice(None)).T)

        def seeing(one: parts.Receiver, split: int | None, known: Coverage | None = None) -> Any:
            scan = FlightScan(kind.built_in_flight, one.name, split)
            return (
                kind.observer(experiment.setup(one, coverage=known), scan),
                skies[one],
                one.weight,
            )

        splits = observed = [[seeing(one, split) for one in skies] for split in range(SPLITS)]
        if not settings.split_signal:
            wholes = (
                Coverage.of_parts([part.coverage for part, *_ in each])
                for each in zip(*splits, strict=True)
            )
            observed = [
                [seeing(one, None, whole) for one, whole in zip(skies, wholes, strict=True)]
            ]
        maps = np.array([observe_split(receivers, experiment.pixels) for receivers in observed])
        inverses = np.array([split_inverse(receivers, experiment.pixels) for receivers in splits])
        return maps[..., :count], maps[..., count:], inverses

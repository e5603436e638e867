"""The rule `simulate_data`: noisy split maps from the built-in flight, to stand in for data."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from modemix.bandpowers.leakage import POLARIZED
from modemix.bandpowers.simulated import split_noise
from modemix.config.data_settings import SimulatedData
from modemix.experiment.data import DataMaps
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Stage, Wildcards
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array


class SimulateDataStage(Stage):
    rule = "simulate_data"
    path = "work/splits/{fingerprint}/splits.npz"

    @property
    def settings(self) -> SimulatedData | None:
        return self.config.data.simulate if self.config.data else None

    @cached_property
    def fingerprint(self) -> str:
        if not self.settings:
            return "unused"
        sky = self.run.plan.theory_fingerprint(self.settings.sky)
        dependencies: list[Any] = [sky, self.settings.model_dump(include={"noise", "split_signal"})]
        if self.settings.r is not None or self.settings.dust:
            dusty = self.settings.dust and DataMaps(self.experiment).frequencies
            dependencies += [self.settings.r, self.settings.dust, dusty]
        maps = self.run.coadd_weights.fingerprint
        return fingerprint(self.version, maps, [*dependencies, self.config.sky_lmax])

    def jobs(self) -> Iterable[Wildcards]:
        return [()] if self.settings else []

    def cost(self, *words: str) -> Cost:
        return self._cost_of_passes(2 * len(self.config.receivers))

    def work(self, *words: str) -> None:
        config, settings, data = self.config, self.settings, DataMaps(self.experiment)
        assert settings
        within = np.isin(self.experiment.pixels, self.experiment.weighted_pixels)
        areas = config.grid.relative_areas(self.experiment.pixels)

        def arrays() -> Iterator[tuple[str, Array]]:
            for index, band in enumerate(config.bands):
                maps, leaked, inverses = data.flight_splits(band, 1, self.run.plan.splitting)
                rng = np.random.default_rng([config.seed, 3, index])
                noise = split_noise(
                    inverses, settings.noise, config.grid, rng, within=within, areas=areas
                )
                yield f"{band}/maps", (maps + noise)[..., 0]
                yield f"{band}/leakage", leaked[..., 0]

        write_arrays(self.output(), arrays())

    def read(self, band: str) -> Array:
        """A band's splits (splits, the mask's pixels, 3), less their leakage if that is asked."""
        assert self.settings
        stored = Stored(self.output())
        leaked = POLARIZED * stored[f"{band}/leakage"]
        return stored[f"{band}/maps"] - self.settings.subtract_leakage * leaked

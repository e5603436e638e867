"""The rule `simulate_data`: noisy split maps from the built-in flight, to stand in for data."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from modemix.config.sky_settings import SimulatedData
from modemix.experiment.data import DataMaps
from modemix.experiment.simulated_data import simulated_splits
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
        sky = self.plan.theory_fingerprint(self.settings.sky)
        dependencies: list[Any] = [sky, self.settings.model_dump(include={"noise", "split_signal"})]
        data, dust = DataMaps(self.experiment), self.settings.dust
        if self.settings.r is not None or dust:
            dependencies += [self.settings.r, dust, dust and data.frequencies]
        if self.settings.synchrotron:
            dependencies += [self.settings.synchrotron, data.frequencies]
        if dust or self.settings.synchrotron:
            dependencies += filter(None, [data.measured_bandpasses])
        dependencies += [self.experiment.sky_length] * self.config.aliasing
        maps = self.context.fingerprints.band_maps
        return fingerprint(self.version, maps, [*dependencies, self.config.sky_lmax])

    def jobs(self) -> Iterable[Wildcards]:
        return [()] if self.settings else []

    def work(self, *words: str) -> None:
        def arrays() -> Iterator[tuple[str, Array]]:
            for band in self.config.bands:
                found = simulated_splits(self.experiment, self.plan.splitting, band)
                yield from zip((f"{band}/maps", f"{band}/leakage"), found, strict=True)

        write_arrays(self.output(), arrays())

    def read(self, band: str) -> tuple[Array, Array]:
        """See `simulated_splits`."""
        stored = Stored(self.output())
        return stored[f"{band}/maps"], stored[f"{band}/leakage"]

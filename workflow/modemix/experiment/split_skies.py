"""Noiseless skies through each of the data's splits, to show what differs between those."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.positive import root
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.leakage import POLARIZED
from modemix.config.parts import Receiver
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing
from modemix.experiment.sky_model import SkyModel
from modemix.experiment.splitting import Splitting, simulated_parts
from modemix.observe.interface import Part, Skies
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import complex_normal
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import LMIN, MIXED, Array

_USUAL_SKIES, _OF_SIMULATED_DATA = 64, 32
_ALM_BYTES = 2**28


class SplitSkies:
    """They have the data's fiducial, with its foregrounds. Without `data`, no band has any."""

    def __init__(self, experiment: Experiment, splitting: Splitting) -> None:
        self._experiment, self._config, self._splitting = experiment, experiment.config, splitting

    @property
    def count(self) -> int:
        config, data = self._config, self._config.data
        if not data or config.reference:
            return 0
        if data.split_skies is not None:
            return data.split_skies
        usual = _OF_SIMULATED_DATA if data.simulate else _USUAL_SKIES
        return usual * (self._splitting.has_split_skies and not config.max_maps)

    def _parts_of(self, band: str) -> list[Part]:
        config, splitting, data = self._config, self._splitting, self._config.data
        assert data
        if data.simulate:
            return simulated_parts(config, splitting, band)
        splits = splitting.splits_of(band) or splitting.template_splits_of(band)
        can_call = not any(config.observer_of(r).reads_exports for r in config.receivers_in(band))
        # Whole splits are dear beside thin samples, and are taken only on request.
        is_wanted = can_call and (band not in splitting.thin or bool(data.split_skies))
        return [*map(Part, splits)] * (is_wanted and len(splits) == len(data.splits.get(band, ())))

    @cached_property
    def parts(self) -> dict[str, list[Part]]:
        """Of each band that has such skies: one for each of its data's splits."""
        each = {band: self._parts_of(band) for band in self._config.bands if self.count}
        return {band: parts for band, parts in each.items() if len(parts) > 1}

    @property
    def modes(self) -> str:
        """Where the data have their leakage from T subtracted, so have these."""
        return MIXED + "T" * bool(self._config.data and self._config.data.subtracts_leakage)

    @property
    def dependencies(self) -> list[Any]:
        """All but the observers, the mask and the config's own fiducial."""
        parts = {band: [*map(vars, own)] for band, own in self.parts.items()}
        model, length = SkyModel(self._experiment), self._experiment.whole_fiducial.shape[1]
        has_foregrounds = any(one.amplitude for one in model.settings.foregrounds.values())
        own = self.count, self.modes, length, self._experiment.averages_skies
        return [parts, *own, *model.dependencies * has_foregrounds]

    def _draws(self, band: str) -> Iterator[Draws]:
        """A few at a time. The bands share their random numbers."""
        experiment, bands = self._experiment, [*self.parts]
        layout, own = Layout(len(bands)), 3 * bands.index(band)
        sky = SkyModel(experiment).fiducial([(bands[i], bands[j]) for i, j in layout.pairs])
        mixing, high = root(layout.fields(sky))[:, own : own + 3].astype(np.float32), sky.shape[-1]
        multipoles, averaged = Multipoles(LMIN, high), experiment.averages_skies
        window = np.ones((3, high)) if averaged else experiment.pixel_window(high - 1)[[0, 1, 1]]
        step = max(1, _ALM_BYTES // (24 * len(multipoles.m)))
        for indices in (range(self.count)[at : at + step] for at in range(0, self.count, step)):
            alm = np.zeros((len(indices), 3, len(multipoles.m)), dtype=np.complex64)
            for field in range(mixing.shape[2]):
                factors = mixing[multipoles.ell, :, field].T
                for one, index in zip(alm, indices, strict=True):
                    one += factors * complex_normal(
                        multipoles, [self._config.seed, 10, field, index]
                    )
            alm = np.ascontiguousarray(np.moveaxis(alm, 0, 2))
            yield Draws("splits", multipoles, indices, window, lambda alm=alm: alm, averaged)  # type: ignore[misc]

    def maps(self, band: str, **sharing: Any) -> Array:
        """(splits, the mask's pixels, 3, skies) in μK. `sharing` is a job's threads and ranks."""
        experiment, parts = self._experiment, self.parts[band]
        observing = Observing(experiment, Splitting(), **sharing)
        found = np.empty((len(parts), len(experiment.pixels), 3, self.count), dtype=np.float32)
        for draws in self._draws(band):

            def skies_of(one: Receiver, draws: Draws = draws) -> Skies:
                beam = experiment.beam(one, draws.multipoles.high - 1)
                return DrawnSkies(experiment.sky_grid, [draws], self.modes, beam)

            size, own = len(draws.indices), found[..., draws.indices.start : draws.indices.stop]
            for split, maps in zip(own, observing.band_maps(band, parts, skies_of), strict=True):
                split[:] = maps[..., :size]
                if len(self.modes) > 1:
                    split -= POLARIZED[:, None] * maps[..., size:]
        return found

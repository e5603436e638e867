"""`data.simulate`: Gaussian skies through each split of a built-in scan, and white noise."""

from typing import Any

import numpy as np

from modemix.bandpowers.white_noise import split_noise
from modemix.config.parts import Receiver
from modemix.experiment.data import DataMaps
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing
from modemix.experiment.splitting import Splitting, simulated_parts
from modemix.observe.interface import Part, Skies
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.spectra import LMIN, MIXED, Array

# Each foreground has random numbers of its own.
_STREAMS = {"dust": 7, "synchrotron": 17}


def _draws(experiment: Experiment, band: str, count: int) -> Draws:
    config, data = experiment.config, DataMaps(experiment)
    multipoles = Multipoles(LMIN, experiment.sky_length)
    alm = gaussian_alm(data.simulated_spectra(), multipoles, [config.seed, 2], range(count))
    for name, one in data.simulated_foregrounds().items():
        if one.amplitude:
            cl, key = one.spectra(multipoles.high), [config.seed, _STREAMS[name]]
            scale = np.float32(one.scales(data.bandpasses)[band])
            alm += scale * gaussian_alm(cl, multipoles, key, range(count))
    averaged, high = experiment.averages_skies, multipoles.high
    window = np.ones((3, high)) if averaged else experiment.pixel_window(high - 1)[[0, 1, 1]]
    return Draws("data", multipoles, range(count), window, lambda: alm, averaged)


def simulated_skies(
    experiment: Experiment, splitting: Splitting, band: str, count: int = 1
) -> tuple[Array, Array, Array]:
    """The maps of `count` skies and of their T alone, (splits, pixels, 3, count), and each N⁻¹.

    If the matrices are of the whole scan and there is no `split_signal`, one map of the whole
    scan stands for all the splits. With thinning, a split is as large as one sample.
    """
    config = experiment.config
    kind: Any = config.observer
    draws = [_draws(experiment, band, count)]

    def skies_of(one: Receiver) -> Skies:
        beam = experiment.beam(one, experiment.sky_length - 1)
        return DrawnSkies(experiment.sky_grid, draws, MIXED + "T", beam)

    def normal(one: Receiver, part: Part) -> Array:
        return kind.part_observer(experiment.setup(one), part).coverage.on(experiment.pixels)

    parts = simulated_parts(config, splitting, band)
    observing, each, normals = Observing(experiment, Splitting()), [], []
    groups = observing.groups(band)
    for observed in zip(
        *(observing.observe(g, parts, skies_of(g[0])) for g in groups), strict=True
    ):
        found = [(group[0], own) for group, own in zip(groups, observed, strict=True)]
        normals.append(sum(one.weight * own.normal for one, own in found))
        each.append(observing.coadd(band, found))
    if len(parts) == 1:
        splits = [Part(split) for split in range(SPLITS)]
        receivers = config.receivers_in(band)
        normals = [sum(one.weight * normal(one, part) for one in receivers) for part in splits]
    maps, inverses = np.array(each), [*map(kind.inverse, normals)]
    return maps[..., :count], maps[..., count:], np.array(inverses)


def simulated_splits(
    experiment: Experiment, splitting: Splitting, band: str
) -> tuple[Array, Array]:
    """A band's noisy splits, and the maps of their sky's T alone: (splits or 1, pixels, 3)."""
    config, pixels, settings = experiment.config, experiment.pixels, DataMaps(experiment).settings
    assert settings.simulate
    maps, leaked, inverses = simulated_skies(experiment, splitting, band)
    noise = split_noise(
        inverses,
        settings.simulate.noise,
        config.grid,
        np.random.default_rng([config.seed, 3, config.bands.index(band)]),
        within=np.isin(pixels, experiment.weighted_pixels),
        areas=config.grid.relative_areas(pixels),
    )
    return (maps + noise)[..., 0], leaked[..., 0]

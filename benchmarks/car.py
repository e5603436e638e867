"""The time of each step on CAR, over that on HEALPix with as many pixels in the default patch.

HEALPix has nside 512, and lmax is 800. Both grids take turns on one thread, and each time holds
all that a job does once for its skies or its mask's transforms.
"""

import harness  # isort: skip

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.grids import as_grid
from modemix.observe.interface import MapSkies
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import MODES
from modemix.stages.__main__ import keep_freed_memory

DRAWS = 32
SETTINGS = {
    "lmax": 800,
    "mask": {"apodize": 10},
    "receivers": [{"name": "a"}],
    "observer": {"flight": {"sweeps": 1000, "detectors": 16}},
}
GRIDS = [
    {"geometry": {"resolution": 10800 / 1410, "ra": [0, 100], "dec": [-62, -8]}},
    {"nside": 512},
]
MASTER = {"kind": "master", "lmax_mask": 800}
Work = Callable[[], object]


def skies(experiment: Experiment, low: int, high: int) -> Work:
    """With the pixel window."""
    multipoles, pixels = Multipoles(low, high), experiment.pixels
    alm = Gaussian().draw(multipoles, [0], range(DRAWS))[None]
    window = experiment.pixel_window(high - 1)[[0, 1, 1]]
    draws = [Draws("", multipoles, range(DRAWS), window, lambda: alm)]
    drawn = partial(DrawnSkies, experiment.sky_grid, draws, MODES, np.ones((2, high)))
    return lambda: drawn().render(pixels, slice(None))


def timestream(experiment: Experiment) -> Work:
    grid, observer = experiment.config.grid, experiment.observer(experiment.config.receivers[0])
    maps = np.broadcast_to(np.float32(1), (DRAWS, 3, as_grid(grid).count))
    given = MapSkies(maps, car=grid if experiment.config.geometry else None)
    return lambda: observer.observe(given, experiment.pixels)


def spectra(experiment: Experiment, **settings: Any) -> Work:
    config = experiment.config
    kind = parse_config({"estimator": MASTER | settings}).estimator
    estimator = kind.for_mask(experiment.weights, config.output_lmax, Path(), config.grid)
    maps = np.random.default_rng(0).random((len(estimator.pixels), 3, 3, DRAWS), np.float32)
    return lambda: estimator.pseudo_spectra(maps)


STEPS = {
    "skies_of_one_multipole": partial(skies, low=400, high=401),
    "skies_of_one_bin": partial(skies, low=400, high=425),
    "skies_of_all_multipoles": partial(skies, low=2, high=801),
    "timestream": timestream,
    "spectra": spectra,
    "spectra_purified": partial(spectra, purify_b=True),
    "spectra_3_iterations": partial(spectra, iterations=3),
    "spectra_purified_3_iterations": partial(spectra, purify_b=True, iterations=3),
}


def measure() -> dict[str, Any]:
    keep_freed_memory()  # as in every job
    both = [Experiment(parse_config(SETTINGS | grid), Path()) for grid in GRIDS]
    ratios = {"pixels": len(both[0].pixels) / len(both[1].pixels)}
    for name, step in STEPS.items():
        car, healpix = harness.fastest(*map(step, both), repeats=2)
        ratios[name] = car / healpix
    return {"car_over_healpix": ratios}


if __name__ == "__main__":
    harness.main(measure)

"""This machine's `Rates`, from a little of each kind of work at the experiment's resolution."""

import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from modemix.estimate.pseudo import cross_spectra
from modemix.experiment.experiment import Experiment
from modemix.native.timing import processor_seconds
from modemix.observe.interface import Part
from modemix.planning.cost import Rates
from modemix.planning.plan import Plan
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws
from modemix.sky.transform import Rings
from modemix.spectra import MODES

DRAWS = 32
_MOST_PIXELS = 12_000
# What a re-observation job loads.
_START = """
import gc
gc.disable()
import modemix.planning.plan, modemix.observe.timestream.observer, modemix.sky.arcs
import modemix.sky.recursion
from modemix.native.timing import peak_megabytes
print(peak_megabytes())
gc.freeze()
"""


def _transform_rates(experiment: Experiment) -> tuple[float, float]:
    config, every = experiment.config, experiment.pixels
    first = max(0, len(every) - _MOST_PIXELS) // 2
    pixels, middle = every[first : first + _MOST_PIXELS], config.input_length // 2 + 1
    multipoles = Multipoles(middle, middle + 1)
    alm = np.ones((1, len(multipoles.m), DRAWS), dtype=np.complex64)
    draws = Draws("", multipoles, range(DRAWS), np.ones((3, multipoles.high)), lambda: alm)
    skies = DrawnSkies(experiment.sky_grid, [draws], MODES, np.ones((2, multipoles.high)))
    synthesis = (
        processor_seconds(lambda: skies.render(pixels, slice(None)))
        / len(skies.names)
        / len(pixels)
    )

    def analysis(some: np.ndarray) -> float:
        maps, rings = np.ones((len(some), 3, 3, DRAWS // 2), np.float32), Rings(config.grid, some)
        weights = np.ones((2, len(some)))
        return (
            processor_seconds(lambda: cross_spectra(maps, rings, weights, config.output_lmax))
            / maps[0, 0].size
        )

    # Part of the work does not grow with the pixels, and part is shared by a larger batch.
    fixed = analysis(pixels[:1])
    return synthesis, (analysis(pixels) - fixed) / len(pixels) + fixed / 2 / len(every)


def _transfer_rate() -> float:
    maps = np.ones(2**22, dtype=np.float32)

    def round_trip() -> None:
        with tempfile.TemporaryFile() as file:
            np.savez(file, maps=maps)
            file.seek(0)
            np.load(file)["maps"]

    return processor_seconds(round_trip) / (2 * maps.nbytes)


def calibrate(plan: Plan) -> Rates:
    """A user's own observer is not run here: the first check times it."""
    experiment, config, splitting = plan.experiment, plan.config, plan.splitting
    setup, part = experiment.setup(config.receivers[0]), None
    if splitting.count > 1:
        part = Part(thin=splitting.thin.get(config.receivers[0].band, 1))
    # BLAS's idle threads spin, and that would count as processor time.
    with threadpool_limits(1):
        timestream = config.observer.seconds_per_sample(setup, experiment.pixels, part)
        synthesis, analysis = _transform_rates(experiment)
    begun = time.perf_counter()
    child = subprocess.run(
        [sys.executable, "-c", _START], capture_output=True, text=True, check=True
    )
    start = time.perf_counter() - begun
    rates: dict[str, Any] = {
        "synthesis": synthesis,
        "analysis": analysis,
        "transfer": _transfer_rate(),
    }
    return Rates(start, base_mb=float(child.stdout), measured=True, **rates, **timestream)

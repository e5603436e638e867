"""This machine's `Rates`, from a little of each kind of work."""

import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from modemix.grids import Healpix
from modemix.native.timing import processor_seconds
from modemix.observe.interface import Part
from modemix.planning.cost import Rates
from modemix.planning.plan import Plan
from modemix.sky.effort import Effort
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws
from modemix.sky.transform import Rings
from modemix.spectra import MIXED

_NSIDE = 512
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


def _transform_rates() -> tuple[float, float]:
    """How many times as long as `Effort` says one sky takes, and its spectra."""
    grid, multipoles = Healpix(_NSIDE), Multipoles(0, 3 * _NSIDE)
    pixels = np.arange(grid.count // 2, 9 * grid.count // 16)
    alm = np.ones((3, len(multipoles.m), 1), dtype=np.complex64)
    draws = Draws("", multipoles, range(1), np.ones((3, multipoles.high)), lambda: alm)
    skies, rings = DrawnSkies(grid, [draws], MIXED, draws.amplitude), Rings(grid, pixels)
    maps, lmax = skies.render(pixels, slice(None)), multipoles.high - 1
    synthesis = processor_seconds(lambda: skies.render(pixels, slice(None)))
    analysis = processor_seconds(lambda: next(rings.analyze(maps, lmax, 1)))
    expected = Effort.of(grid, pixels).seconds(multipoles, 3, 1)
    return synthesis / expected, analysis / expected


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
    first = max(config.receivers, key=lambda one: config.observer_of(one).has_coverage)
    setup, part = experiment.setup(first), None
    if splitting.count > 1:
        part = Part(thin=splitting.thin.get(first.band, 1))
    # BLAS's idle threads spin, and that would count as processor time.
    with threadpool_limits(1):
        timestream = config.observer_of(first).seconds_per_sample(setup, experiment.pixels, part)
        synthesis, analysis = _transform_rates()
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

"""This machine's `Rates`, from a little of each kind of work."""

import math
import subprocess
import sys
import tempfile
import time
from collections import deque
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from modemix.grids import Grid, Healpix
from modemix.native.timing import processor_seconds
from modemix.observe.interface import Part
from modemix.planning.cost import Rates
from modemix.planning.plan import Plan
from modemix.sky.effort import Effort
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws
from modemix.sky.transform import Rings
from modemix.spectra import MIXED, Array

_NSIDE, _BATCH, _ORDERS = 512, 16, 16
# The most that is timed: in seconds of `Effort`, and in bytes of maps.
_SECONDS, _BYTES = 10, 2**27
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


def _transform_rates(grid: Grid, pixels: Array, lmax: int) -> tuple[float, float]:
    """How many times as long as `Effort` says the skies of a column take, and their spectra.

    A transform has several parts, whose speeds differ between processors by unlike factors. So this
    is the run's own, on as many of its rings as a few seconds allow.
    """
    every, one = Multipoles(0, lmax + 1), Multipoles(lmax // 3, lmax // 3 + 1)
    effort = Effort.of(grid, pixels)
    count = 1 if effort.prefers_ducc0(every, 3, _BATCH) else _BATCH
    too_large = max(effort.seconds(every, 3, count) / _SECONDS, 12 * count * len(pixels) / _BYTES)
    ring = np.searchsorted(grid.ring_bounds, pixels, "right")
    # Rings that mirror each other share their harmonics, so they stay or go together.
    pixels = pixels[np.minimum(ring, len(grid.ring_bounds) - ring) % math.ceil(too_large) == 0]
    alm = np.ones((3, len(one.m), count), dtype=np.complex64)
    draws = Draws("", one, range(count), np.ones((3, one.high)), lambda: alm)
    skies, rings = DrawnSkies(grid, [draws], MIXED, draws.amplitude), Rings(grid, pixels)
    maps, effort = skies.render(pixels, slice(None)), Effort.of(grid, pixels)
    synthesis = processor_seconds(lambda: skies.render(pixels, slice(None)))
    analysis = processor_seconds(lambda: deque(rings.analyze(maps, lmax, _ORDERS), maxlen=0))
    return synthesis / effort.seconds(one, 3, count), analysis / effort.seconds(every, 3, count)


def _arithmetic_rate() -> float:
    """The same for a transform of a middling size, which has a little of every kind of work."""
    grid = Healpix(_NSIDE)
    return _transform_rates(grid, np.arange(grid.count // 2, 9 * grid.count // 16), 3 * _NSIDE)[1]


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
        synthesis, analysis = _transform_rates(config.grid, experiment.pixels, config.output_lmax)
        arithmetic = _arithmetic_rate()
    begun = time.perf_counter()
    child = subprocess.run(
        [sys.executable, "-c", _START], capture_output=True, text=True, check=True
    )
    start = time.perf_counter() - begun
    rates: dict[str, Any] = {
        "synthesis": synthesis,
        "analysis": analysis,
        "arithmetic": arithmetic,
        "transfer": _transfer_rate(),
    }
    return Rates(start, base_mb=float(child.stdout), measured=True, **rates, **timestream)

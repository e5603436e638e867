"""A simulated telescope on the ground, which follows a schedule or the built-in patch.

In each observation it sweeps back and forth in azimuth, at one elevation and a steady speed. A
half-wave plate spins throughout. Pointing is computed only for the sweeps that are asked for.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from modemix.files.tables.focal_planes import read_focal_plane
from modemix.grids import Grid, Healpix
from modemix.observe.timestream.scans.flight import (
    GLITCH_SECONDS,
    SIDEREAL_DAY,
    euler,
    focal_plane,
)
from modemix.observe.timestream.scans.scan import Block, Detectors, pseudo_detectors, sights_of
from modemix.observe.timestream.scans.survey import GroundSurvey, Observation, observations_of
from modemix.spectra import Array

_PAIRS_PER_BLOCK, _BLOCK_SAMPLES = 32, 250_000
#: An observation is outlined in such steps of azimuth and of the Earth's angle, on such cells.
_STEP, _CELLS = math.radians(2), Healpix(64)
#: Half a step's diagonal, and a cell's radius.
_SPARE = _STEP / math.sqrt(2) + math.radians(1)


def _detectors(survey: GroundSurvey, key: int) -> tuple[Detectors, Array]:
    """The focal plane, and each pair's rows in it, (pairs, 2). A missing partner is −1."""
    if survey.focal_plane is None:
        rows = np.arange(survey.detectors + survey.detectors % 2).reshape(-1, 2)
        plane = focal_plane(survey, np.random.default_rng(key))
        return plane, np.where(rows < survey.detectors, rows, -1)
    table = read_focal_plane(survey.focal_plane)
    quats = euler(table.bearing, table.radius, table.polarization - table.bearing)
    return Detectors(quats, np.zeros(len(quats)), np.ones(len(quats)), table.weight), table.pairs


@lru_cache(1)
def _sweep_lengths(observations: Sequence[Observation]) -> Array:
    return np.concatenate([np.diff(one.edges(0, one.sweeps)) for one in observations])


@lru_cache(1)
def _track(observations: Sequence[Observation], sample_rate: float) -> Array:
    """Unit vectors (n, 3), one of which is within `_SPARE` of wherever the boresight points."""
    passed = np.zeros(_CELLS.count, dtype=bool)
    for one in observations:
        beyond, seconds = math.radians(one.speed) * one.ramp / 2, one.samples / sample_rate
        spans = one.high - one.low + 2 * beyond, 2 * np.pi * seconds / SIDEREAL_DAY
        across, along = (math.ceil(span / _STEP) for span in spans)
        column, row = np.divmod(np.arange((across + 1) * (along + 1)), along + 1)
        azimuth = one.low - beyond + spans[0] / across * column
        boresight = one.boresight(azimuth, one.start + seconds / along * row)
        passed[_CELLS.pixels_at(sights_of(boresight))] = True
    return _CELLS.directions(np.flatnonzero(passed))


class GroundScan:
    """One receiver's pointing. Receivers share the boresight; their names seed the rest."""

    def __init__(self, survey: GroundSurvey, receiver: str) -> None:
        self.survey, self._key = survey, zlib.crc32(receiver.encode())
        self._plane, self._members = _detectors(survey, self._key)
        self._pairs = len(self._members)
        self._rows = 3 * self._pairs if survey.demodulated else len(self._plane.weight)
        self._schedule = observations_of(survey)
        sweeps, lengths = np.transpose([(one.sweeps, one.samples) for one in self._schedule])
        self._first_sweeps = np.append(0, np.cumsum(sweeps))
        self.observation_sizes = self._sizes(lengths)
        self.samples = int(self._rows * lengths.sum())
        self._groups = -(-self._pairs // _PAIRS_PER_BLOCK)
        runs = np.clip(self._rows * lengths // (self._groups * _BLOCK_SAMPLES), 1, sweeps)
        self._first_runs = np.append(0, np.cumsum(runs))

    def __len__(self) -> int:
        return int(self._first_runs[-1]) * self._groups

    def block(self, index: int) -> Block:
        group, run = divmod(index, int(self._first_runs[-1]))
        which = int(np.searchsorted(self._first_runs, run, side="right")) - 1
        first, stop = self._first_runs[which : which + 2]
        sweeps = self._schedule[which].sweeps
        low, high = (sweeps * (edge - first) // (stop - first) for edge in (run, run + 1))
        return self._block(which, low, high, np.arange(group, self._pairs, self._groups))

    @cached_property
    def observations(self) -> Array:
        return np.repeat(np.arange(len(self._schedule)), np.diff(self._first_sweeps))

    @property
    def labels(self) -> Array:
        return np.array([one.split for one in self._schedule])[self.observations]

    @cached_property
    def sizes(self) -> Array:
        return self._sizes(_sweep_lengths(self._schedule))

    def sweep(self, index: int, pairs: Array) -> Block:
        which = int(np.searchsorted(self._first_sweeps, index, side="right")) - 1
        own = index - self._first_sweeps[which]
        return self._block(which, own, own + 1, pairs)

    def observation(self, index: int, pairs: Array) -> Block:
        return self._block(index, 0, self._schedule[index].sweeps, pairs)

    def reach(self, grid: Grid) -> Array:
        """The sorted pixels that any detector may hit, and a rim of a few degrees around them."""
        from scipy.spatial import KDTree

        coarse = grid.coarsened(int(_CELLS))
        radius = 2 * np.arcsin(np.hypot(*self._plane.quats[:, :2].T).max()) + _SPARE
        chord = 2 * np.sin(np.clip(radius, math.radians(coarse.pixel_side), np.pi) / 2)
        track = KDTree(_track(self._schedule, self.survey.sample_rate))
        centres = coarse.directions(np.arange(coarse.count))
        nearest, _ = track.query(centres, distance_upper_bound=chord)
        return grid.surroundings(np.flatnonzero(nearest < np.inf), coarse)

    def _sizes(self, lengths: Array) -> Array:
        return np.column_stack(np.broadcast_arrays(self._pairs, self._rows, lengths))

    def _block(self, which: int, low: int, high: int, pairs: Array) -> Block:
        survey, planned = self.survey, self._schedule[which]
        edges = planned.edges(low, high)
        samples = np.arange(edges[0], edges[-1])
        seconds = samples / survey.sample_rate
        azimuth, turning = planned.swing(seconds)
        time = planned.start + seconds
        own, member = np.nonzero(self._members[pairs] >= 0)
        plane = self._plane.some(self._members[pairs[own], member])
        if survey.demodulated:
            # The detectors of a pair then read the same, so one stands for both.
            plane = replace(plane.some(member == 0), weight=np.bincount(own, plane.weight))
            own = own[member == 0]
        block = Block(
            detectors=plane,
            boresight=planned.boresight(azimuth, time),
            plate=2 * np.pi * (survey.plate_frequency * time % 1),
            azimuth=azimuth,
            time=time,
            sweeps=np.column_stack([edges[:-1], edges[1:]]) - edges[0],
            flags=(self._glitches(which, samples, pairs) | turning)[own],
            azimuth_range=np.array([planned.low, planned.high]),
        )
        return pseudo_detectors(block, on_sky=False) if survey.demodulated else block

    def _glitches(self, which: int, samples: Array, pairs: Array) -> Array:
        """(pairs, samples). They do not depend on which other samples or pairs are asked for."""
        cells = samples // max(1, round(GLITCH_SECONDS * self.survey.sample_rate))
        bits = np.random.PCG64([self._key, which])
        origin, hit = bits.state, np.empty((len(pairs), cells[-1] - cells[0] + 1), dtype=bool)
        for row, pair in zip(hit, pairs.tolist(), strict=True):
            bits.state = origin
            rng = np.random.Generator(bits.advance((pair << 40) + int(cells[0])))
            row[:] = rng.random(len(row)) < self.survey.flagged
        return hit[:, cells - cells[0]]

"""A simulated survey from the ground. Nothing here is any experiment's data or its real schedule.

In each observation the telescope sweeps back and forth in azimuth at one elevation and a steady
speed, while the patch drifts through: rising on one day, and setting on the next. A half-wave
plate spins throughout.
"""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modemix.observe.timestream.scans.flight import (
    GLITCH_SECONDS,
    GOLDEN,
    SIDEREAL_DAY,
    SPLITS,
    euler,
    focal_plane,
    left_product,
)
from modemix.observe.timestream.scans.scan import Block, pseudo_detectors
from modemix.spectra import Array

#: In degrees of azimuth per second².
_ACCELERATION = 1.0
#: The focal plane's angles about the boresight, which take turns.
_ROLLS = np.radians([0.0, 45.0, -45.0])
_PAIRS_PER_BLOCK, _BLOCK_SAMPLES = 32, 250_000
_DECLINATIONS = 33
#: Its multiples spread short observations over the transit, with no regard to their elevation.
_SPREADING = math.sqrt(2) - 1


@dataclass(frozen=True)
class GroundSurvey:
    """The survey's settings. Angles are in degrees."""

    ra: tuple[float, float] = (18.0, 80.0)
    dec: tuple[float, float] = (-55.0, -15.0)
    margin: float = 4.0
    latitude: float = -23.0
    elevation: tuple[float, float] = (40.0, 50.0)
    observations: int = 2 * SPLITS
    detectors: int = 12
    field_of_view: float = 20.0
    scan_speed: float = 1.0
    sample_rate: float = 4.0
    plate_frequency: float = 0.37
    flagged: float = 0.03
    demodulated: bool = False
    hours: float | None = None

    def declinations(self, elevation: float) -> tuple[float, float]:
        """The lowest and highest that ever pass through an elevation."""
        turns = self.latitude - (90 - elevation), self.latitude + (90 - elevation)
        return max(turns[0], -180 - turns[0]), min(turns[1], 180 - turns[1])


@dataclass(frozen=True)
class _Observation:
    """Angles are in radians, and times in seconds."""

    start: float
    elevation: float
    low: float  #: the azimuths between which the speed is steady
    high: float
    sweep_seconds: float
    sweeps: int


def _schedule(survey: GroundSurvey, index: int) -> _Observation:
    low, high = survey.elevation
    degrees = low + (high - low) * ((index + 1) * GOLDEN % 1)
    wanted = survey.dec[0] - survey.margin, survey.dec[1] + survey.margin
    reached = np.clip(np.clip(wanted, *survey.declinations(degrees)), -89, 89)
    dec = np.radians(np.linspace(reached[0], reached[1], _DECLINATIONS))
    elevation, latitude = math.radians(degrees), math.radians(survey.latitude)
    up, across = math.sin(latitude), math.cos(latitude)
    hour = (math.sin(elevation) - up * np.sin(dec)) / (across * np.cos(dec))
    north = (np.sin(dec) - up * math.sin(elevation)) / (across * math.cos(elevation))
    hour, azimuth = np.arccos(np.clip([hour, north], -1, 1))
    hour, azimuth = (hour, 2 * np.pi - azimuth) if index % 2 else (-hour, azimuth)
    beyond = np.minimum(np.radians(survey.margin) / np.cos(dec), np.pi / 2)
    width = math.radians((survey.ra[1] - survey.ra[0]) % 360 or 360)
    first, turn = (hour - beyond).min(), (hour + beyond).max() - (hour - beyond).min() + width
    speed = survey.scan_speed
    sweep_seconds = math.degrees(np.ptp(azimuth)) / speed + 2 * speed / _ACCELERATION
    transit = min(turn / (2 * np.pi), 1) * SIDEREAL_DAY
    seconds = min(transit, 3600 * (survey.hours or math.inf))
    late = (transit - seconds) * ((index // 2 + 0.5) * _SPREADING % 1)
    return _Observation(
        start=(index + (math.radians(survey.ra[0]) + first) / (2 * np.pi)) * SIDEREAL_DAY + late,
        elevation=elevation,
        low=azimuth.min(),
        high=azimuth.max(),
        sweep_seconds=sweep_seconds,
        sweeps=math.ceil(seconds / sweep_seconds),
    )


class GroundScan:
    """One receiver's pointing. Receivers share the boresight; their names seed the rest.

    A rising and a setting observation go to each of the 14 splits in turn.
    """

    def __init__(self, survey: GroundSurvey, receiver: str) -> None:
        self.survey, self._key = survey, zlib.crc32(receiver.encode())
        self._plane = focal_plane(survey, np.random.default_rng(self._key))
        self._pairs = (survey.detectors + 1) // 2
        self._rows = 3 * self._pairs if survey.demodulated else survey.detectors
        self._schedule = [_schedule(survey, index) for index in range(survey.observations)]
        sweeps = np.array([one.sweeps for one in self._schedule])
        self._first_sweeps = np.append(0, np.cumsum(sweeps))
        lengths = np.array([self._edges(i, count, count)[0] for i, count in enumerate(sweeps)])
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
        return self.observations // 2 % SPLITS

    @cached_property
    def sizes(self) -> Array:
        each = [np.diff(self._edges(i, 0, one.sweeps)) for i, one in enumerate(self._schedule)]
        return self._sizes(np.concatenate(each))

    def sweep(self, index: int, pairs: Array) -> Block:
        which = int(np.searchsorted(self._first_sweeps, index, side="right")) - 1
        own = index - self._first_sweeps[which]
        return self._block(which, own, own + 1, pairs)

    def observation(self, index: int, pairs: Array) -> Block:
        return self._block(index, 0, self._schedule[index].sweeps, pairs)

    def _sizes(self, lengths: Array) -> Array:
        return np.column_stack(np.broadcast_arrays(self._pairs, self._rows, lengths))

    def _edges(self, which: int, low: int, high: int) -> Array:
        """The first samples of the sweeps from `low` to `high`, inclusive."""
        length = max(2, self._schedule[which].sweep_seconds * self.survey.sample_rate)
        return np.ceil(np.arange(low, high + 1) * length).astype(np.int64)

    def _block(self, which: int, low: int, high: int, pairs: Array) -> Block:
        survey, planned, edges = self.survey, self._schedule[which], self._edges(which, low, high)
        samples = np.arange(edges[0], edges[-1])
        seconds = samples / survey.sample_rate
        azimuth, turning = self._swing(planned, seconds)
        time = planned.start + seconds
        own, member = np.nonzero(2 * pairs[:, None] + [0, 1] < survey.detectors)
        plane = self._plane.some(2 * pairs[own] + member)
        if survey.demodulated:
            # The detectors of a pair then read the same, so one stands for both.
            plane = replace(plane.some(member == 0), weight=np.bincount(own, plane.weight))
            own = own[member == 0]
        block = Block(
            detectors=plane,
            boresight=self._boresight(azimuth, planned.elevation, _ROLLS[which % 3], time),
            plate=2 * np.pi * (survey.plate_frequency * time % 1),
            azimuth=azimuth,
            time=time,
            sweeps=np.column_stack([edges[:-1], edges[1:]]) - edges[0],
            flags=(self._glitches(which, samples, pairs) | turning)[own],
            azimuth_range=np.array([planned.low, planned.high]),
        )
        return pseudo_detectors(block, on_sky=False) if survey.demodulated else block

    def _swing(self, planned: _Observation, seconds: Array) -> tuple[Array, Array]:
        """The azimuth, and whether it is in a turnaround. A sweep starts and ends at rest."""
        speed, ramp = math.radians(self.survey.scan_speed), self.survey.scan_speed / _ACCELERATION
        sweep, since = np.divmod(seconds, planned.sweep_seconds)
        early, late = np.maximum([ramp - since, since + ramp - planned.sweep_seconds], 0)
        along = speed * (since - ramp + (early**2 - late**2) / (2 * ramp))
        return np.where(sweep % 2, planned.high - along, planned.low + along), early + late > 0

    def _boresight(self, azimuth: Array, elevation: float, roll: float, time: Array) -> Array:
        """Horizon to equatorial. The horizon's axes are south, east and up."""
        horizon = euler(np.pi - azimuth, np.array(np.pi / 2 - elevation), np.array(roll))
        site = horizon @ left_product(1, math.radians(90 - self.survey.latitude)).T
        half = np.pi * time[:, None] / SIDEREAL_DAY
        return np.cos(half) * site + np.sin(half) * (site @ left_product(2, math.pi).T)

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

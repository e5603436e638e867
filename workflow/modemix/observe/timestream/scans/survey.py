"""What a telescope on the ground observes: the built-in patch, or the scans of a schedule.

The patch is no experiment's. It drifts through each observation, rising on one day and setting on
the next.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from modemix.errors import InputError
from modemix.files.tables.schedules import Schedule, read_schedule
from modemix.observe.timestream.scans.flight import (
    GOLDEN,
    SIDEREAL_DAY,
    SPLITS,
    euler,
    left_product,
)
from modemix.spectra import Array

#: The focal plane's angles about the boresight, which take turns.
_ROLLS = np.radians([0.0, 45.0, -45.0])
_DECLINATIONS = 33
#: Its multiples spread short observations over the transit, with no regard to their elevation.
_SPREADING = math.sqrt(2) - 1
_UNIX_EPOCH = 2440587.5  # as a Julian date
#: Scans within such a band of declination count as alike, when they are dealt among the splits.
_BAND = math.radians(10)
_MOST_SWEEPS = 3 * 10**7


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
    schedule: str | None = None  #: a file, in place of the patch and the site
    focal_plane: str | None = None  #: a file, in place of `detectors` and `field_of_view`
    speed_on_sky: bool = False
    acceleration: float = 1.0

    def declinations(self, elevation: float) -> tuple[float, float]:
        """The lowest and highest that ever pass through an elevation."""
        turns = self.latitude - (90 - elevation), self.latitude + (90 - elevation)
        return max(turns[0], -180 - turns[0]), min(turns[1], 180 - turns[1])

    def speed(self, elevation: float) -> float:
        """In degrees of azimuth per second."""
        return self.scan_speed / (math.cos(math.radians(elevation)) if self.speed_on_sky else 1)


@dataclass(frozen=True, eq=False)
class Observation:
    """Sweeps in azimuth at one elevation. Unless noted, angles are in radians and times in seconds.

    The Earth has turned by 2π · time / `SIDEREAL_DAY`. If `to_sky` is given, that matrix then takes
    the boresight's quaternions to the frame of the maps.
    """

    start: float
    latitude: float  #: in degrees
    elevation: float
    roll: float  #: of the focal plane about the boresight
    low: float  #: the azimuths between which the speed is steady
    high: float
    speed: float  #: in degrees of azimuth per second
    ramp: float  #: the time that it takes to reach that speed
    sweep_seconds: float
    sweep_samples: float
    sweeps: int
    samples: int  #: the last sweep may be cut short
    split: int
    to_sky: Array | None = None

    def edges(self, low: int, high: int) -> Array:
        """The first samples of the sweeps from `low` to `high`, inclusive."""
        edges = np.ceil(np.arange(low, high + 1) * self.sweep_samples).astype(np.int64)
        return np.minimum(edges, self.samples)

    def swing(self, seconds: Array) -> tuple[Array, Array]:
        """The azimuth, and whether it is in a turnaround. A sweep starts and ends at rest."""
        speed, ramp = math.radians(self.speed), self.ramp
        sweep, since = np.divmod(seconds, self.sweep_seconds)
        early, late = np.maximum([ramp - since, since + ramp - self.sweep_seconds], 0)
        along = speed * (since - ramp + (early**2 - late**2) / (2 * ramp))
        return np.where(sweep % 2, self.high - along, self.low + along), early + late > 0

    def boresight(self, azimuth: Array, time: Array) -> Array:
        """Horizon to equatorial. The horizon's axes are south, east and up."""
        horizon = euler(np.pi - azimuth, np.array(np.pi / 2 - self.elevation), np.array(self.roll))
        site = horizon @ left_product(1, math.radians(90 - self.latitude)).T
        half = np.pi * time[:, None] / SIDEREAL_DAY
        turned = np.cos(half) * site + np.sin(half) * (site @ left_product(2, math.pi).T)
        return turned if self.to_sky is None else turned @ self.to_sky.T


def observations_of(survey: GroundSurvey) -> tuple[Observation, ...]:
    """In order of time."""
    return _observations(survey, read_schedule(survey.schedule) if survey.schedule else None)


@lru_cache(4)
def _observations(survey: GroundSurvey, schedule: Schedule | None) -> tuple[Observation, ...]:
    if schedule:
        return _of_schedule(survey, schedule)
    return tuple(_of_patch(survey, index) for index in range(survey.observations))


def _of_patch(survey: GroundSurvey, index: int) -> Observation:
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
    speed = survey.speed(degrees)
    sweep_seconds = math.degrees(np.ptp(azimuth)) / speed + 2 * speed / survey.acceleration
    transit = min(turn / (2 * np.pi), 1) * SIDEREAL_DAY
    seconds = min(transit, 3600 * (survey.hours or math.inf))
    late = (transit - seconds) * ((index // 2 + 0.5) * _SPREADING % 1)
    sweeps, length = math.ceil(seconds / sweep_seconds), max(2, sweep_seconds * survey.sample_rate)
    return Observation(
        start=(index + (math.radians(survey.ra[0]) + first) / (2 * np.pi)) * SIDEREAL_DAY + late,
        latitude=survey.latitude,
        elevation=elevation,
        roll=_ROLLS[index % 3],
        low=azimuth.min(),
        high=azimuth.max(),
        speed=speed,
        ramp=speed / survey.acceleration,
        sweep_seconds=sweep_seconds,
        sweep_samples=length,
        sweeps=sweeps,
        samples=math.ceil(sweeps * length),
        split=index // 2 % SPLITS,
    )


def _of_schedule(survey: GroundSurvey, schedule: Schedule) -> tuple[Observation, ...]:
    """As in TOAST, a scan is at its least azimuth and at full speed when it starts."""
    speed, rate = np.array([*map(survey.speed, schedule.elevation)]), survey.sample_rate
    ramp = speed / survey.acceleration
    sweep_seconds = (schedule.high - schedule.low) / speed + 2 * ramp
    if (length := sweep_seconds * rate).min() < 2:
        raise InputError(
            f"observer.survey.sample_rate: the shortest sweep of {survey.schedule} lasts "
            f"{sweep_seconds.min():.3g} s, which is under two samples. Raise it."
        )
    samples = np.maximum(2, np.floor((schedule.stop - schedule.start + ramp) * rate))
    sweeps = np.floor((samples - 2) / length) + 1
    if sweeps.sum() > _MOST_SWEEPS:
        raise InputError(
            f"{survey.schedule}: it has {sweeps.sum():.2g} sweeps, over the limit of "
            f"{_MOST_SWEEPS:.0g}. Keep a part of its scans."
        )
    start = schedule.start - schedule.start[0]
    sidereal, to_sky = _orientation(schedule, 2 * np.pi * start / SIDEREAL_DAY)
    columns = {
        "start": start - ramp,
        "elevation": np.radians(schedule.elevation),
        "roll": np.radians(schedule.rotation),
        "low": np.radians(schedule.low),
        "high": np.radians(schedule.high),
        "speed": speed,
        "ramp": ramp,
        "sweep_seconds": sweep_seconds,
        "sweep_samples": length,
        "sweeps": sweeps.astype(int),
        "samples": np.minimum(samples, np.ceil(sweeps * length)).astype(int),
        "split": _dealt(schedule, sidereal),
    }
    rows = zip(*(one.tolist() for one in columns.values()), strict=True)
    return tuple(
        Observation(**dict(zip(columns, row, strict=True)), latitude=schedule.latitude, to_sky=own)
        for row, own in zip(rows, to_sky, strict=True)
    )


def _orientation(schedule: Schedule, counted: Array) -> tuple[Array, Array]:
    """At each scan's start: the site's sidereal angle, and `to_sky` if so much of it is `counted`.

    The maps are in ICRS, from whose pole the Earth's moves by 20″ a year. Aberration, refraction
    and UT1 − UTC are left out.
    """
    import erfa

    days = schedule.start / 86400
    sidereal = erfa.era00(_UNIX_EPOCH, days) + math.radians(schedule.longitude)
    pole_x, pole_y, _ = erfa.xys00b(_UNIX_EPOCH, days)
    toward, tilt = np.arctan2(pole_y, pole_x), np.arcsin(np.hypot(pole_x, pole_y))
    quats = euler(toward, tilt, sidereal - counted - toward)
    units = [*(left_product(axis, math.pi) for axis in range(3)), np.eye(4)]
    return sidereal, np.tensordot(quats, units, 1)


def _dealt(schedule: Schedule, sidereal: Array) -> Array:
    """Each scan's split. Scans of the same sky take turns, so that all splits cover it alike."""
    import erfa

    azimuth = np.radians(schedule.low + schedule.high) / 2
    hour, dec = erfa.ae2hd(azimuth, np.radians(schedule.elevation), np.radians(schedule.latitude))
    ra = sidereal + np.pi * (schedule.stop - schedule.start) / SIDEREAL_DAY - hour
    return np.argsort(np.lexsort((ra % (2 * np.pi), dec // _BAND, hour > 0))) % SPLITS

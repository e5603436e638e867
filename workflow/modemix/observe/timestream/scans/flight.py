"""A simulated, SPIDER-like balloon flight. Nothing here is SPIDER's data or its real schedule.

The gondola drifts along a parallel, and sweeps in azimuth at constant elevation, slowing
sinusoidally into each turnaround. Each sweep is centred on the patch as the sky turns, and the
elevation steps between sweeps. A shortened flight keeps one sweep in every few, at the full
sample rate, so that it still has the whole flight's sky rotation and plate angles.
"""

import math
import zlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from modemix.observe.timestream.scans.scan import Block, Detectors
from modemix.spectra import Array

SPLITS = 14
SEGMENT_SECONDS = 180.0
SWEEPS_PER_SEGMENT = 7
SWEEP_SECONDS = SEGMENT_SECONDS / SWEEPS_PER_SEGMENT
_SWEEPS_PER_CYCLE = SPLITS * SWEEPS_PER_SEGMENT
SIDEREAL_DAY = 86164.1
GOLDEN = (math.sqrt(5) - 1) / 2
_DRIFT_DEGREES_PER_DAY = -15.0
_SKY_RADIANS_PER_SECOND = 2 * math.pi / SIDEREAL_DAY + math.radians(_DRIFT_DEGREES_PER_DAY) / 86400
_SWEEPS_PER_RASTER = 400
_PLATE_STEP, _PLATE_SECONDS = math.radians(22.5), SIDEREAL_DAY / 2
_TURNAROUND = 0.02
GLITCH_SECONDS = 0.25
_DETECTORS_PER_BLOCK = 64
_AIMED = 256
_ACROSS = np.linspace(-1, 1, 9)


@dataclass(frozen=True)
class Flight:
    """The flight's settings. Angles are in degrees."""

    ra: tuple[float, float] = (18.0, 80.0)
    dec: tuple[float, float] = (-55.0, -15.0)
    margin: float = 4.0
    latitude: float = -77.85
    days: float = 12.0
    sweeps: int | None = 448
    detectors: int = 20
    field_of_view: float = 6.0
    sample_rate: float = 119.0
    flagged: float = 0.03
    flag_pairs: bool = False


class _Instrument(Protocol):
    @property
    def detectors(self) -> int: ...

    @property
    def field_of_view(self) -> float: ...


def euler(phi: Array, theta: Array, psi: Array) -> Array:
    """Quaternions of the rotations Rz(φ) Ry(θ) Rz(ψ)."""
    plus, minus, sin, cos = (phi + psi) / 2, (phi - psi) / 2, np.sin(theta / 2), np.cos(theta / 2)
    parts = [-sin * np.sin(minus), sin * np.cos(minus), cos * np.sin(plus), cos * np.cos(plus)]
    return np.stack(parts, axis=-1)


def left_product(axis: int, angle: float) -> Array:
    """The matrix that multiplies a quaternion from the left by a turn about x, y or z."""
    x, y, z = (math.sin(angle / 2) * (axis == one) for one in range(3))
    w = math.cos(angle / 2)
    return np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])


def focal_plane(flight: _Instrument, rng: np.random.Generator) -> Detectors:
    """Orthogonal pairs on a sunflower spiral, every other pair turned by 45°."""
    index = np.arange(flight.detectors)
    pair, pairs = index // 2, (flight.detectors + 1) // 2
    radius = np.radians(flight.field_of_view / 2) * np.sqrt((pair + 0.5) / pairs)
    bearing = 2 * np.pi * (pair * GOLDEN + rng.random())
    polarization = np.pi / 2 * index + np.pi / 4 * pair + rng.uniform(0, np.pi)
    return Detectors(
        quats=euler(bearing, radius, polarization - bearing),
        angle=np.zeros(len(index)),
        efficiency=np.ones(len(index)),
        weight=rng.uniform(0.8, 1.2, pairs)[pair],
    )


class FlightScan:
    """One receiver's pointing. Receivers share the boresight; their names seed the rest.

    `split` keeps one of the 14 sets of interleaved 3-minute segments.
    """

    def __init__(self, flight: Flight, receiver: str, split: int | None = None) -> None:
        self.flight, self._key = flight, zlib.crc32(receiver.encode())
        self._plane = focal_plane(flight, np.random.default_rng(self._key))
        whole = max(1, int(flight.days * 86400 / SWEEP_SECONDS))
        count = min(flight.sweeps or whole, whole)
        # A stride with no factor in common with the cycle gives each split its share.
        self._stride = whole // count
        while math.gcd(self._stride, _SWEEPS_PER_CYCLE) > 1:
            self._stride -= 1
        self._flown = np.arange(count)
        if split is not None:
            self._flown = self._flown[self.labels == split]
        self._length = max(2, round(SWEEP_SECONDS * flight.sample_rate))
        self._groups = -(-flight.detectors // _DETECTORS_PER_BLOCK)
        # Neighbours in this order draw their flags from the same few generators.
        pairs = np.arange((flight.detectors + 1) // 2)
        self._pairs = pairs[np.argsort(pairs % (self._groups | 1), kind="stable")]
        self._phase = (np.arange(self._length) + 0.5) / self._length
        self._swing = np.cos(np.pi * self._phase)
        self._turning = np.abs(self._phase - 0.5) > 0.5 - _TURNAROUND
        drift = _SKY_RADIANS_PER_SECOND * SWEEP_SECONDS * self._phase
        self._drift = np.array([np.cos(drift / 2), np.sin(drift / 2)])
        self._aims: dict[int, Array] = {}
        one, k, site = (
            np.eye(4),
            left_product(2, math.pi),
            left_product(1, math.radians(90 - flight.latitude)),
        )
        #: [component, drift · swing, turn · tilt], where each of these is a cosine and a sine.
        self._terms = np.array(
            [
                [drift @ turn @ site @ swing @ tilt for turn in (one, k) for tilt in one[[3, 1]]]
                for drift in (one, k)
                for swing in (one, k)
            ]
        ).transpose(2, 0, 1)

    def __len__(self) -> int:
        return len(self._flown) * self._groups

    @property
    def samples(self) -> int:
        return len(self._flown) * self._length * self.flight.detectors

    def block(self, index: int) -> Block:
        group, sweep = divmod(index, len(self._flown))
        return self._block(sweep, np.arange(group, self.flight.detectors, self._groups))

    @property
    def labels(self) -> Array:
        return self._flown * self._stride // SWEEPS_PER_SEGMENT % SPLITS

    @property
    def sizes(self) -> Array:
        each = len(self._pairs), self.flight.detectors, self._length
        return np.broadcast_to(each, (len(self._flown), 3))

    def sweep(self, index: int, pairs: Array) -> Block:
        detectors = (2 * self._pairs[pairs][:, None] + [0, 1]).ravel()
        return self._block(index, detectors[detectors < self.flight.detectors])

    # The elevation changes from sweep to sweep, so each is an observation of its own.

    @property
    def observations(self) -> Array:
        return np.arange(len(self._flown))

    @property
    def observation_sizes(self) -> Array:
        return self.sizes

    def observation(self, index: int, pairs: Array) -> Block:
        return self.sweep(index, pairs)

    def _block(self, sweep: int, detectors: Array) -> Block:
        number = int(self._flown[sweep]) * self._stride
        time = (number + self._phase) * SWEEP_SECONDS
        middle, throw, elevation = self._aim_of(sweep).tolist()
        azimuth = middle + (-1) ** number * throw * self._swing
        return Block(
            detectors=self._plane.some(detectors),
            boresight=self._boresight(azimuth, elevation, number * SWEEP_SECONDS),
            plate=np.full(self._length, _PLATE_STEP * (time[0] // _PLATE_SECONDS)),
            azimuth=azimuth,
            time=time,
            sweeps=np.array([[0, self._length]]),
            flags=self._flags(number, detectors),
        )

    def _aim(self, flown: Array) -> Array:
        """Some sweeps' central azimuth, half-throw and elevation, (sweeps, 3)."""
        time = (flown * self._stride + self._phase[self._length // 2]) * SWEEP_SECONDS
        flight, sidereal = self.flight, _SKY_RADIANS_PER_SECOND * time[:, None]
        # The raster advances by a golden fraction per cycle, so every split sees all elevations.
        turns = round(self._stride * _SWEEPS_PER_CYCLE / _SWEEPS_PER_RASTER) + GOLDEN
        height = np.abs(2 * (flown[:, None] * turns / _SWEEPS_PER_CYCLE % 1) - 1)
        low, high = flight.dec[0] - flight.margin, flight.dec[1] + flight.margin
        dec = np.radians(np.clip(low + height * (high - low), -89, 89))
        width = (flight.ra[1] - flight.ra[0]) % 360 or 360
        half = np.minimum(np.radians(width / 2 + flight.margin / np.cos(dec)), np.pi)
        hour = sidereal - math.radians(flight.ra[0] + width / 2) + half * _ACROSS
        latitude, meridian = math.radians(flight.latitude), np.cos(dec) * np.cos(hour)
        north = np.sin(dec) * math.cos(latitude) - meridian * math.sin(latitude)
        up = np.sin(dec) * math.sin(latitude) + meridian * math.cos(latitude)
        azimuth = np.unwrap(np.arctan2(-np.cos(dec) * np.sin(hour), north))
        least, most = azimuth.min(axis=1), azimuth.max(axis=1)
        return np.column_stack([(most + least) / 2, (most - least) / 2, np.arcsin(up).mean(axis=1)])

    def _aim_of(self, sweep: int) -> Array:
        """Sweeps are aimed many at a time."""
        chunk, row = divmod(sweep, _AIMED)
        if chunk not in self._aims:
            self._aims[chunk] = self._aim(self._flown[chunk * _AIMED : (chunk + 1) * _AIMED])
        return self._aims[chunk][row]

    def _boresight(self, azimuth: Array, elevation: float, start: float) -> Array:
        """Horizon to equatorial, from time `start`. The horizon's axes are south, east and up."""
        # A turn about an axis is cos + sin · that axis, so each quaternion is a sum of products.
        turn, tilt = _SKY_RADIANS_PER_SECOND * start / 2, math.pi / 4 - elevation / 2
        of_turn, of_tilt = (math.cos(turn), math.sin(turn)), (math.cos(tilt), math.sin(tilt))
        terms = self._terms @ [one * other for one in of_turn for other in of_tilt]
        swing = np.array([np.sin(azimuth / 2), np.cos(azimuth / 2)])
        return (terms @ (self._drift[:, None] * swing).reshape(4, -1)).T

    def _flags(self, number: int, detectors: Array) -> Array:
        """The turnarounds, and short glitches at random in each detector, or in each pair."""
        width = max(1, round(GLITCH_SECONDS * self.flight.sample_rate))
        hit = np.empty((len(detectors), self._length // width + 1), dtype=bool)
        rows, groups = np.divmod(detectors - detectors % 2 * self.flight.flag_pairs, self._groups)
        for group in set(groups.tolist()):
            own, rng = rows[groups == group], np.random.default_rng([self._key, number, group])
            chance = rng.random((own.max() + 1, hit.shape[1]))[own]
            hit[groups == group] = chance < self.flight.flagged
        return np.repeat(hit, width, axis=1)[:, : self._length] | self._turning

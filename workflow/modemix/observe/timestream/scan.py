"""Pointing, as the timestream observer streams it.

Quaternions are (x, y, z, w). `boresight * detector` turns the z axis into a detector's line of
sight, and the x axis into its polarization direction, in the frame of the maps. With α the angle
of that direction from south toward east (COSMO), a sample reads

    I + efficiency · (Q cos 2ψ + U sin 2ψ),    ψ = α + 2 · plate + angle.
"""

from dataclasses import dataclass
from typing import Protocol

from modemix.spectra import Array


@dataclass(frozen=True)
class Detectors:
    """Some detectors of a focal plane. All arrays are float64."""

    quats: Array  #: (detectors, 4), relative to the boresight
    angle: Array  #: radians, added to ψ
    efficiency: Array  #: of polarization
    weight: Array  #: inverse variance of one sample


@dataclass(frozen=True)
class Block:
    """A stretch of whole sweeps, for some detectors: small enough to hold in memory."""

    detectors: Detectors
    boresight: Array  #: (samples, 4) float64
    plate: Array  #: (samples,) half-wave plate angle in radians; zeros if there is none
    azimuth: Array  #: (samples,) radians; it may wrap
    time: Array  #: (samples,) seconds
    sweeps: Array  #: (sweeps, 2) int64, half-open sample ranges; other samples are not used
    flags: Array  #: (detectors, samples) bool; True is left out of both the fit and the map


class Scan(Protocol):
    """One receiver's pointing. Blocks can be made in any order, from any thread."""

    def __len__(self) -> int:
        """The number of blocks."""

    @property
    def samples(self) -> int:
        """Detector samples in all blocks, flagged or not."""

    def block(self, index: int) -> Block: ...

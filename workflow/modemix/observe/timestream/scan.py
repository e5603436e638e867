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
    """The detectors of a focal plane, or some of them, for a `Block` of pointing.

    With α the angle of a detector's polarization direction from south toward east, it reads
    I + efficiency · (Q cos 2ψ + U sin 2ψ), where ψ = α + 2 · plate + angle. Arrays are float64.

    Attributes
    ----------
    quats
        Unit quaternions (x, y, z, w) relative to the boresight, (detectors, 4). They turn the z
        axis into the line of sight, and the x axis into the polarization direction.
    angle
        An offset of the polarization angle in radians, (detectors,).
    efficiency
        The polarization efficiency as a fraction, (detectors,).
    weight
        The inverse variance of one sample, (detectors,), in the same unit for all receivers.
    """

    quats: Array
    angle: Array
    efficiency: Array
    weight: Array

    def some(self, rows: Array | slice) -> "Detectors":
        """Take some of the detectors.

        Parameters
        ----------
        rows
            Their positions.

        Returns
        -------
        Detectors
            Those alone.
        """
        return Detectors(**{name: array[rows] for name, array in vars(self).items()})


@dataclass(frozen=True)
class Block:
    """The pointing and flags of some detectors over a stretch of time, for `write_pointing`.

    A sweep is a run of samples from which one polynomial is removed, usually from one turnaround
    of the scan to the next. A block holds whole sweeps.

    Attributes
    ----------
    detectors
        The `Detectors` that observe.
    boresight
        Unit quaternions (x, y, z, w) from the focal plane to the frame of the maps, float64,
        (samples, 4).
    plate
        The half-wave plate's angle in radians, (samples,). Zeros if there is no plate.
    azimuth
        In radians, (samples,). It may wrap.
    time
        In seconds, (samples,).
    sweeps
        The first sample of each sweep and the one after its last, int64, (sweeps, 2). Sweeps must
        not overlap, and samples outside them are not used.
    flags
        Booleans, (detectors, samples). True leaves a sample out of both the fit and the map.
    splits
        The split of the data that each sweep belongs to, as whole numbers (sweeps,), or one number
        for the whole block. Give it for every block, or for none.
    """

    detectors: Detectors
    boresight: Array
    plate: Array
    azimuth: Array
    time: Array
    sweeps: Array
    flags: Array
    splits: Array | int | None = None


class Scan(Protocol):
    """One receiver's pointing. Blocks can be made in any order, from any thread."""

    def __len__(self) -> int:
        """The number of blocks."""

    @property
    def samples(self) -> int:
        """Detector samples in all blocks, flagged or not."""

    def block(self, index: int) -> Block: ...


class DivisibleScan(Scan, Protocol):
    """A scan from which single sweeps and detectors can be taken, without making the others.

    A pair is the detectors that share one line of sight.
    """

    @property
    def labels(self) -> Array | None:
        """Each sweep's split, if the scan has splits."""

    @property
    def sizes(self) -> Array:
        """(sweeps, 3), in order of time: each sweep's pairs, detectors and length."""

    def sweep(self, index: int, pairs: Array) -> Block:
        """One sweep of some pairs."""

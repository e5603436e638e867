"""Pointing, as the timestream observer streams it.

Quaternions are (x, y, z, w). `boresight * detector` turns the z axis into a detector's line of
sight, and the x axis into its polarization direction, in the frame of the maps. With α the angle
of that direction from south toward east (COSMO), a sample reads

    I + efficiency · (Q cos 2ψ + U sin 2ψ),    ψ = α + 2 · plate + angle.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from modemix.spectra import Array

#: What a pseudo-detector reads: I; Q or U in the frame of the maps; Q or U in the focal plane's.
INTENSITY, SKY_Q, SKY_U, PLANE_Q, PLANE_U = STOKES = range(5)
_UNIT_TOLERANCE = 1e-4
#: Detectors that are closer than this are a pair.
SAME_SIGHT = np.radians(1 / 60)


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
    stokes
        Only for demodulated data, whose rows are pseudo-detectors: what each reads, as whole
        numbers (detectors,). 0 is I, 1 and 2 are Q and U in the frame of the maps, and 3 and 4 are
        Q and U about the focal plane's x axis. The efficiency multiplies Q and U, and neither the
        angle nor the plate has any effect.
    knee, slope
        Only for the filter `counter_1_over_f`: the knee in Hz and the slope of each detector's
        noise, whose power is ∝ 1 + (knee / f)^slope, (detectors,).
    """

    quats: Array
    angle: Array
    efficiency: Array
    weight: Array
    stokes: Array | None = None
    knee: Array | None = None
    slope: Array | None = None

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
        own = {name: one[rows] for name, one in vars(self).items() if one is not None}
        return replace(self, **own)


@dataclass(frozen=True)
class WithWitnesses(Detectors):
    """In a thin sample, the `witness` rows give the common mode, and the others make the map."""

    witness: Array = field(kw_only=True)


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
        Booleans, (detectors, samples). True leaves a sample out of the map, and out of the filters
        unless `filter_flags` are given.
    splits
        The split of the data that each sweep belongs to, as whole numbers (sweeps,), or one number
        for the whole block. Give it for every block, or for none.
    azimuth_range
        The least and the greatest azimuth of the scan in radians, (2,), over which the ground's
        Legendre polynomials are defined. By default, those of the unflagged samples.
    filter_flags
        Booleans, (detectors, samples): the samples that the filters do not use, if those are not
        the `flags`. What a filter has fitted is subtracted from these samples too.
    """

    detectors: Detectors
    boresight: Array
    plate: Array
    azimuth: Array
    time: Array
    sweeps: Array
    flags: Array
    splits: Array | int | None = None
    azimuth_range: Array | None = None
    filter_flags: Array | None = None


def flag_sets(*blocks: Block) -> dict[str, list[Array]]:
    """The one or two sets of flags of some blocks of one observation, by the name of the field."""
    names = ["flags"] if blocks[0].filter_flags is None else ["flags", "filter_flags"]
    return {name: [vars(block)[name] for block in blocks] for name in names}


def some_rows(block: Block, rows: Array | slice) -> Block:
    """With some of its detectors."""
    flags: dict[str, Any] = {name: own[rows] for name, (own,) in flag_sets(block).items()}
    return replace(block, detectors=block.detectors.some(rows), **flags)


def sights_of(quats: Array) -> Array:
    """The unit vectors (n, 3) into which some quaternions (n, 4) turn the z axis."""
    x, y, z, w = quats.T
    return 2 * np.column_stack([x * z + w * y, y * z - w * x, 0.5 - x * x - y * y])


def with_shared_flags(block: Block) -> Block:
    """The detectors of a line of sight take the first one's flags. One with no data stays so."""
    sights = sights_of(block.detectors.quats)
    is_live = (block.detectors.weight > 0) & ~block.flags.all(axis=1)
    together = (np.linalg.norm(sights[:, None] - sights, axis=2) < SAME_SIGHT) & is_live
    firsts = np.where(is_live, together.argmax(axis=1), np.arange(len(sights)))
    flags: dict[str, Any] = {name: own[firsts] for name, (own,) in flag_sets(block).items()}
    return replace(block, **flags)


def unused(block: Block, span: slice = slice(None)) -> Array:
    """(detectors, samples): those that neither the filters nor the map take."""
    flags = block.flags[:, span]
    return flags if block.filter_flags is None else flags & block.filter_flags[:, span]


def ranges_of(mask: Array) -> Array:
    """The start and the stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def with_witnesses(mapped: Block, witnesses: Block) -> Block:
    """The rows of two blocks of the same samples. A detector may be in both."""
    one, two = vars(mapped.detectors), vars(witnesses.detectors)
    rows = {name: np.concatenate([one[name], two[name]]) for name in one if one[name] is not None}
    flags: dict[str, Any] = {
        name: np.concatenate(each) for name, each in flag_sets(mapped, witnesses).items()
    }
    plane = WithWitnesses(**rows, witness=np.arange(len(flags["flags"])) >= len(mapped.flags))
    return replace(mapped, detectors=plane, **flags)


def end_to_end(blocks: Sequence[Block]) -> Block:
    """Blocks of the same detectors as one, for filters that do not reach across sweeps."""
    names = "boresight", "plate", "azimuth", "time"
    joined: dict[str, Any] = {
        name: np.concatenate([vars(one)[name] for one in blocks]) for name in names
    }
    starts = np.cumsum([0, *(len(one.time) for one in blocks[:-1])])
    sweeps = np.concatenate([one.sweeps + at for one, at in zip(blocks, starts, strict=True)])
    joined |= {name: np.concatenate(each, axis=1) for name, each in flag_sets(*blocks).items()}
    return replace(blocks[0], **joined, sweeps=sweeps, splits=None)


def is_unit(quats: Array) -> Array:
    """Whether each of some quaternions (n, 4) has a norm of 1."""
    return np.abs(np.einsum("ij,ij->i", quats, quats) - 1) < 2 * _UNIT_TOLERANCE


def roll(quat: Array) -> float:
    """The angle of a detector's polarization direction from the focal plane's x axis."""
    return 2 * float(np.arctan2(quat[2], quat[3]))


def pseudo_detectors(block: Block, *, on_sky: bool) -> Block:
    """With three rows in place of each detector, which read its I, Q and U."""
    count = len(block.flags)
    block = some_rows(block, np.repeat(np.arange(count), 3))
    plane = block.detectors
    stokes = [INTENSITY, SKY_Q, SKY_U] if on_sky else [INTENSITY, PLANE_Q, PLANE_U]
    # Demodulated Q and U have twice the variance of I.
    weight = plane.weight * np.tile([1, 0.5, 0.5], count)
    plane = replace(plane, weight=weight, stokes=np.tile(stokes, count))
    return replace(block, detectors=plane)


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


class WholeScan(DivisibleScan, Protocol):
    """All of a receiver's pointing, whose sweeps make up observations."""

    @property
    def observations(self) -> Array:
        """Each sweep's observation, from 0."""

    @property
    def observation_sizes(self) -> Array:
        """As `sizes`, for each observation."""

    def observation(self, index: int, pairs: Array) -> Block:
        """All the samples of one observation, for some pairs."""


def is_demodulated(scan: Scan) -> bool:
    """Whether its rows are pseudo-detectors."""
    return len(scan) > 0 and scan.block(0).detectors.stokes is not None

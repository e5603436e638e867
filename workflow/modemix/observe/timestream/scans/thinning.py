"""Parts of a scan: its splits, and small samples that stand in for all of it.

A map is an average over very many crossings of each pixel. Two small samples that share no sweep
have independent errors, which drop out of the mean of their cross-spectrum.
"""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from modemix.observe.interface import Part
from modemix.observe.timestream.scans.scan import (
    Block,
    DivisibleScan,
    Scan,
    end_to_end,
    with_shared_flags,
    with_witnesses,
)
from modemix.spectra import Array

#: The names of the two halves into which the splits can be merged, alternately.
HALVES = ("even", "odd")
# Many sweeps of few pairs sample best, but each sweep's boresight costs as much as a few pairs.
_LEAST_PAIRS, _ENOUGH_SWEEPS, _PAIRS_PER_BLOCK = 4, 600, 32
#: Pairs that give a sample its common mode. Their error is noise, which the other sample lacks.
WITNESSES = 8
# Of sweeps that are filtered end to end: their length, and their samples of all detectors.
_RUN_LENGTH, _RUN_SAMPLES = 2**14, 2**23


class Selection:
    """A `Scan` of some `sweeps` of another, each with `counts` pairs from the `firsts` on.

    `witnesses` (sweeps, n) are further pairs for each, as shares of the way through its pairs.
    """

    def __init__(
        self,
        scan: DivisibleScan,
        sweeps: Array,
        firsts: Array,
        counts: Array,
        witnesses: Array | None = None,
        *,
        shares_flags: bool = False,
    ) -> None:
        self.scan, self.sweeps, self._firsts, self._counts = scan, sweeps, firsts, counts
        self._pairs, detectors, lengths = scan.sizes[sweeps].T
        self.samples = int((counts / self._pairs * detectors * lengths).sum())
        self._starts = np.append(0, np.cumsum(-(-counts // _PAIRS_PER_BLOCK)))
        self._witnesses, self._shares_flags = witnesses, shares_flags

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def sweep_of_block(self) -> Array:
        return np.repeat(self.sweeps, np.diff(self._starts))

    def block(self, index: int) -> Block:
        row = int(np.searchsorted(self._starts, index, side="right")) - 1
        low = (index - self._starts[row]) * _PAIRS_PER_BLOCK
        steps = np.arange(low, min(low + _PAIRS_PER_BLOCK, self._counts[row]))
        sweep, pairs = int(self.sweeps[row]), self._pairs[row]
        block = self._some(sweep, (self._firsts[row] + steps) % pairs)
        if self._witnesses is None:
            return block
        others = np.unique((self._witnesses[row] * pairs).astype(np.int64))
        return with_witnesses(block, self._some(sweep, others))

    def _some(self, sweep: int, pairs: Array) -> Block:
        block = self.scan.sweep(sweep, pairs)
        return with_shared_flags(block) if self._shares_flags else block


class _Runs:
    """A `Selection` of sweeps of all detectors, several of one observation to a block."""

    def __init__(self, selection: Selection, observations: Array) -> None:
        self._selection, self.samples = selection, selection.samples
        sweeps = selection.sweep_of_block
        _, rows, lengths = selection.scan.sizes[sweeps].T
        filled = np.cumsum(lengths * np.maximum(1 / _RUN_LENGTH, rows / _RUN_SAMPLES)).astype(int)
        changes = np.diff([filled, observations[sweeps]], prepend=-1).any(axis=0)
        self._starts = np.append(np.flatnonzero(changes), len(sweeps))

    def __len__(self) -> int:
        return len(self._starts) - 1

    def block(self, index: int) -> Block:
        return end_to_end([*map(self._selection.block, range(*self._starts[index : index + 2]))])


def in_runs(selection: Selection) -> Scan:
    """Filters pay for each detector of each block, so short sweeps are joined where they can be."""
    observations = getattr(selection.scan, "joinable", None)
    return selection if observations is None else _Runs(selection, observations)


class Joined:
    """Several receivers' scans as one, each with its detectors' weights times its own."""

    def __init__(self, scans: Sequence[tuple[Scan, float]]) -> None:
        self._scans = scans
        self._starts = np.cumsum([0, *(len(scan) for scan, _ in scans)])
        self.samples = sum(scan.samples for scan, _ in scans)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def block(self, index: int) -> Block:
        row = int(np.searchsorted(self._starts, index, side="right")) - 1
        scan, weight = self._scans[row]
        block = scan.block(index - int(self._starts[row]))
        if weight == 1:
            return block
        weighted = replace(block.detectors, weight=weight * block.detectors.weight)
        return replace(block, detectors=weighted)


def _sweeps_of(scan: DivisibleScan, part: Part) -> tuple[Array, float]:
    """The sweeps that a part is taken from, and its share of their data."""
    count = len(scan.sizes)
    if part.split is None:
        if part.thin == 1:
            return np.arange(count), 1
        # Of two consecutive sweeps each side gets one, and the same one in every receiver.
        swapped = np.random.default_rng([*part.key, 0]).integers(2, size=-(-count // 2))
        sides = np.arange(count) % 2 ^ np.repeat(swapped, 2)[:count]
        return np.flatnonzero(sides == part.side), 2 / part.thin
    assert scan.labels is not None
    names, ranks = np.unique(scan.labels, return_inverse=True)
    if part.split in HALVES:
        return np.flatnonzero(ranks % 2 == HALVES.index(str(part.split))), 1
    return np.flatnonzero(scan.labels == part.split), min(
        1, len(names) / part.thin
    ) if part.thin > 1 else 1


def select(scan: DivisibleScan, part: Part, receiver: str) -> Scan:
    """One receiver's part. A sample has one sweep from each stretch of time, and pairs in turn.

    Witnesses are drawn with no regard to the mapped pairs, one from each stretch of the focal
    plane. Their mean is then that of all detectors, on average, whichever pairs are mapped.
    """
    (sweeps, share), shares = _sweeps_of(scan, part), part.shares_flags
    if share >= 1 or not len(sweeps):
        pairs = scan.sizes[sweeps, 0]
        return in_runs(Selection(scan, sweeps, 0 * pairs, pairs, shares_flags=shares))
    is_witnessed, scan = finest(scan) is not scan, finest(scan)
    pairs = scan.sizes[sweeps, 0]
    own = zlib.crc32(f"{receiver} {part.split} {part.side}".encode())
    rng = np.random.default_rng([*part.key, 1, own])
    of_pairs = min(
        1, max(share, _LEAST_PAIRS / np.median(pairs), share * len(sweeps) / _ENOUGH_SWEEPS)
    )
    count = max(1, math.floor(len(sweeps) * share / of_pairs))
    # Stretches start anywhere and wrap around, so that every sweep has the same chance.
    bounds = np.arange(count + 1) * len(sweeps) // count + rng.integers(len(sweeps))
    chosen = np.sort(rng.integers(bounds[:-1], bounds[1:]) % len(sweeps))
    ends = np.cumsum(pairs[chosen] * min(1, share * len(sweeps) / count)) + rng.random()
    counts = np.minimum(np.diff(np.floor(ends + 1e-9), prepend=0), pairs[chosen]).astype(np.int64)
    firsts = np.cumsum(counts) - counts + rng.integers(2**31)
    places = (np.arange(WITNESSES) + rng.random((count, WITNESSES))) / WITNESSES
    witnesses = places if is_witnessed else None
    return in_runs(Selection(scan, sweeps[chosen], firsts, counts, witnesses, shares_flags=shares))


def finest(scan: DivisibleScan) -> DivisibleScan:
    """The units that a thin sample is made of. By themselves they have no witnesses."""
    return getattr(scan, "witnessed", None) or scan


def thinnest(scan: DivisibleScan, sweeps: int) -> int:
    """The largest `thin` whose samples each have so many different sweeps, or else 1."""
    count, spread = len(scan.sizes), max(1, np.median(scan.sizes[:, 0]) / _LEAST_PAIRS)
    return int(count * spread / sweeps) if count >= 2 * sweeps else 1


def part_of(scans: Mapping[str, tuple[DivisibleScan, float]], part: Part) -> Joined:
    """One part of several receivers, which are given by name with their weights."""
    return Joined([(select(scan, part, name), weight) for name, (scan, weight) in scans.items()])

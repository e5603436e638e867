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
from modemix.observe.timestream.scans.scan import Block, DivisibleScan, Scan
from modemix.spectra import Array

#: The names of the two halves into which the splits can be merged, alternately.
HALVES = ("even", "odd")
# Many sweeps of few pairs sample best, but each sweep's boresight costs as much as a few pairs.
_LEAST_PAIRS, _ENOUGH_SWEEPS, _PAIRS_PER_BLOCK = 4, 600, 32


class Selection:
    """A `Scan` of some `sweeps` of another, each with `counts` pairs from the `firsts` on."""

    def __init__(self, scan: DivisibleScan, sweeps: Array, firsts: Array, counts: Array) -> None:
        self._scan, self._sweeps, self._firsts, self._counts = scan, sweeps, firsts, counts
        self._pairs, detectors, lengths = scan.sizes[sweeps].T
        self.samples = int((counts / self._pairs * detectors * lengths).sum())
        self._starts = np.append(0, np.cumsum(-(-counts // _PAIRS_PER_BLOCK)))

    def __len__(self) -> int:
        return int(self._starts[-1])

    def block(self, index: int) -> Block:
        row = int(np.searchsorted(self._starts, index, side="right")) - 1
        low = (index - self._starts[row]) * _PAIRS_PER_BLOCK
        steps = np.arange(low, min(low + _PAIRS_PER_BLOCK, self._counts[row]))
        pairs = (self._firsts[row] + steps) % self._pairs[row]
        return self._scan.sweep(int(self._sweeps[row]), pairs)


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


def select(scan: DivisibleScan, part: Part, receiver: str) -> Selection:
    """One receiver's part. A sample has one sweep from each stretch of time, and pairs in turn."""
    sweeps, share = _sweeps_of(scan, part)
    pairs = scan.sizes[sweeps, 0]
    if share >= 1 or not len(sweeps):
        return Selection(scan, sweeps, 0 * pairs, pairs)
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
    return Selection(scan, sweeps[chosen], firsts, counts)


def thinnest(scan: DivisibleScan, sweeps: int) -> int:
    """The largest `thin` whose samples each have so many different sweeps, or else 1."""
    count, spread = len(scan.sizes), max(1, np.median(scan.sizes[:, 0]) / _LEAST_PAIRS)
    return int(count * spread / sweeps) if count >= 2 * sweeps else 1


def part_of(scans: Mapping[str, tuple[DivisibleScan, float]], part: Part) -> Joined:
    """One part of several receivers, which are given by name with their weights."""
    return Joined([(select(scan, part, name), weight) for name, (scan, weight) in scans.items()])

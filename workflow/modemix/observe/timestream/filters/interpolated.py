"""A ground template that joins the means of azimuth bins by straight lines, as sotodlib's does."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from modemix.native.compiled import compiled
from modemix.native.fourier import fast_size
from modemix.native.vectors import LANES, add_scaled, item, load, store, widened, zeros_like
from modemix.observe.timestream.filters.highpass import SlowModes
from modemix.observe.timestream.filters.shapes import is_rightward
from modemix.observe.timestream.filters.stretch import Operation, Stretch, leave
from modemix.observe.timestream.scans.scan import ranges_of
from modemix.spectra import Array

#: Samples at each end, whose means give the slope that is taken off before a high-pass.
_ENDS = 10


@compiled("void(f4[:, :, ::1], i4[::1], f4[::1], f8[:, :, ::1])")
def _add_to_bins(signal: Array, bins: Array, weights: Array, sums: Array) -> None:
    n, zero = len(bins), zeros_like(load(signal, 0, LANES))
    for tile in range(len(signal)):
        total = zero
        for i in range(n):
            total = add_scaled(total, item(weights, i), load(signal, (tile * n + i) * LANES, LANES))
            if i % 256 == 255 or i == n - 1 or item(bins, i + 1) != item(bins, i):
                at = (tile * sums.shape[1] + item(bins, i)) * LANES
                store(sums, at, add_scaled(load(sums, at, LANES), 1.0, widened(total)))
                total = zero


@compiled("void(f4[:, :, ::1], i4[::1], f4[::1], f4[:, :, ::1])")
def _subtract_lines(signal: Array, left: Array, along: Array, nodes: Array) -> None:
    """Each sample lies so far `along` from the node `left` to the next, or with −1 on no line."""
    n = len(left)
    for tile in range(len(signal)):
        for i in range(n):
            value = load(signal, (tile * n + i) * LANES, LANES)
            if item(left, i) >= 0:
                at, share = (tile * nodes.shape[1] + item(left, i)) * LANES, item(along, i)
                value = add_scaled(value, share - np.float32(1), load(nodes, at, LANES))
                value = add_scaled(value, -share, load(nodes, at + LANES, LANES))
            store(signal, (tile * n + i) * LANES, value)


def _segments(places: Array, nodes: Array) -> tuple[Array, Array]:
    """Of two or more rising `nodes`, the one left of each place, and the way along to the next."""
    left = np.clip(np.searchsorted(nodes, places) - 1, 0, len(nodes) - 2)
    return left, (places - nodes[left]) / (nodes[left + 1] - nodes[left])


def _tapered(flags: Array, at_ends: int, at_flags: int) -> Array:
    """Weights that fall as cos² over so many samples, in the places where sotodlib's do."""
    weights, n = (~flags).astype(np.float32), len(flags)

    def rising(count: int) -> Array:
        return np.sin(np.linspace(0, np.pi / 2, count), dtype=np.float32) ** 2

    rise = rising(at_flags)
    for start, stop in ranges_of(flags).tolist() if at_flags else ():
        # A taper that would pass an end of the observation leaves out all up to that end.
        weights[max(0, start - at_flags) : start] *= rise[::-1] if start >= at_flags else 0
        if stop < n:
            first = max(0, stop - 2)
            weights[first : first + at_flags] *= rise if first + at_flags < n else 0
    if at_ends:
        rise = rising(at_ends)[:n]
        weights[: len(rise)] *= rise
        weights[n - len(rise) :] *= rise[::-1]
    return weights


class _Prefilter:
    """What a line and then a high-pass would take off, as the amplitudes of a few templates."""

    def __init__(self, n: int, cutoff: float) -> None:
        self._slow_modes = SlowModes(n, fast_size(n), cutoff, cutoff)
        spreading, line = self._slow_modes.spreading, np.zeros((1, n, LANES), np.float32)
        line[0, :, 0], line[0, :, 1] = 1, np.linspace(-0.5, 0.5, n)
        self._line = self._slow_modes.spread(line)[0, :, :2]
        points, kernels = len(self._line), spreading.weights.shape[1]
        columns = np.tile(np.arange(kernels + 2) - 2, (n, 1))
        columns[:, 2:] += spreading.cells[:, None]
        values = np.hstack([line[0, :, :2], spreading.weights])
        #: (samples, amplitudes).
        self.templates = csr_array(
            (values.ravel(), columns.ravel() + 2, np.arange(n + 1) * (kernels + 2)), (n, points + 2)
        )

    def amplitudes(self, signal: Array) -> Array:
        ends, grid = max(1, min(_ENDS, signal.shape[1] // 2)), self._slow_modes.spread(signal)
        rise = (signal[:, -ends:] - signal[:, :ends]).mean(axis=1)
        line = np.stack([grid.sum(axis=1) / self._line[:, 0].sum(), rise], axis=1)
        return np.concatenate([line, self._slow_modes.slow(grid - self._line @ line)], axis=1)


@dataclass(frozen=True)
class Binning:
    """How the means are taken."""

    count: int | None  #: the bins that count, from 0, if not all do
    by_direction: bool
    prefilter: float | None  #: the cutoff and width of a high-pass, in cycles per sample
    tapers: tuple[int, int]  #: in samples: at the observation's ends, and beside flags


class InterpolatedGround:
    """`place` is each sample's azimuth, in a unit that makes the bins' edges whole numbers."""

    def __init__(self, stretch: Stretch, place: Array, binning: Binning) -> None:
        n, self._binning = stretch.length, binning
        self._beyond = np.zeros(n, bool)
        if binning.count is not None:
            self._beyond = (place < 0) | (place >= binning.count)
        counted = np.floor(place[stretch.used & ~self._beyond])
        low, high = (counted.min(), counted.max()) if len(counted) else (0, 0)
        self._count = max(2, int(high - low) + 1)
        self._bins = np.clip(np.floor(place) - low, 0, self._count - 1).astype(np.int32)
        left, along = _segments(place - low - 0.5, np.arange(self._count))
        self._along = along.astype(np.float32)
        rightward = is_rightward(stretch)
        sides = [~rightward & ~stretch.outside, rightward] if binning.by_direction else [True]
        self._sides = [np.where(side, left, -1).astype(np.int32) for side in sides]
        self._prefilter = _Prefilter(n, binning.prefilter) if binning.prefilter else None

    def _on_side(self, flags: Array, left: Array) -> Operation:
        weights = _tapered(flags | (left < 0), *self._binning.tapers)
        weights[self._beyond] = 0
        totals = np.bincount(self._bins, weights, self._count)
        if not len(filled := np.flatnonzero(totals > 0)):
            return leave
        # A line across the empty bins is the same as lines through their values on it.
        before, along = np.zeros(self._count, int), np.zeros(self._count)
        if len(filled) > 1:
            before, along = _segments(np.arange(self._count), filled)
        one, other = filled[before], filled[np.minimum(before + 1, len(filled) - 1)]
        of_one, of_other = ((1 - along) / totals[one])[:, None], (along / totals[other])[:, None]
        if prefilter := self._prefilter:
            n = len(weights)
            binning = csr_array((weights, self._bins, np.arange(n + 1)), (n, self._count))
            in_bins = binning.T.tocsr().astype(np.float64) @ prefilter.templates

        def remove(signal: Array, tiles: slice) -> None:
            sums = np.zeros((len(signal), self._count, LANES))
            _add_to_bins(signal, self._bins, weights, sums)
            if prefilter:
                sums -= [in_bins @ tile for tile in prefilter.amplitudes(signal)]
            nodes = np.array(
                of_one * sums[:, one] + of_other * sums[:, other], np.float32, order="C"
            )
            _subtract_lines(signal, left, self._along, nodes)

        return remove

    def on_flags(self, flags: Array) -> Operation:
        sides = [self._on_side(flags, left) for left in self._sides]

        def remove(signal: Array, tiles: slice) -> None:
            for side in sides:
                side(signal, tiles)

        return remove

"""Scan, filter in turn and bin: one detector at a time, for many maps at once.

Only one detector's timestreams are held. A filter that needs all detectors gets a pass of its own,
which takes each through the filters before it. The next pass then does those again, unless
`Chain.apart` says that it is cheaper to do the later ones twice. In a thin sample the first pass
is of the witnesses alone, and the last of the others.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from modemix.grids import Grid
from modemix.native.vectors import LANES
from modemix.observe.timestream.filters.chain import Chain
from modemix.observe.timestream.filters.stretch import Gathering, Passage, PreparedFilter, Stretch
from modemix.observe.timestream.filters.tracks import Track, Tracks
from modemix.observe.timestream.kernel import empty_tiles, stokes_present
from modemix.observe.timestream.scans.scan import Block
from modemix.spectra import Array

#: Of the timestreams that a thread takes through the filters at once, unless one tile's are more.
_SIGNAL_BYTES = 2**21
#: Of what the filters that need all detectors hold, likewise.
GATHERED_BYTES = 2**27

#: Does some work for each index of some things, on all threads, and returns the results.
Each: TypeAlias = Callable[[Callable[[int], Any], Sequence[Any]], list[Any]]


class OutsideCoverage(Exception):
    """The pointing reads a pixel that the skies are not given on."""


def _live(stretch: Stretch) -> list[int]:
    return [row for row in range(len(stretch.block.flags)) if stretch.is_live(row)]


def add_chain_coverage(chain: Chain, block: Block, grid: Grid, normal: Array, read: Array) -> None:
    """Add a block's N to `normal`, (npix, 6), and set `read` on the pixels whose sky it needs."""
    first = last = chain.stretch(block)
    if chain.demodulation:
        steps = Chain([chain.demodulation]).steps(first)
        if not steps:
            return
        last = steps[0].after
    tracks = Tracks(first, grid)
    if first.keeps_flagged:
        for row in _live(first):
            read[tracks.scanned(row).runs[:, 2]] = 1
    tracks = tracks if last is first else Tracks(last, grid)
    for row in _live(last):
        track = tracks[row]
        read[track.runs[:, 2]] = 1
        if last.mapped[row]:
            track.add_normal(normal)


class Filtering:
    """Adds Pᵀ W F P `sky` to `binned`, block by block. Both are tiles of maps.

    `sky_rows` gives each pixel of the sphere its row in `sky`, and `binned_rows` gives each of
    those its row in `binned`, or −1. N is added to `normal`, on the sky's rows, if that is given.
    """

    def __init__(
        self,
        chain: Chain,
        grid: Grid,
        sky: tuple[Array, Array],
        binned: tuple[Array, Array],
        normal: Array | None,
        threads: tuple[int, Each],
    ) -> None:
        self._chain, self._grid, self._normal = chain, grid, normal
        (self._sky, self._sky_rows), (self._binned, self._binned_rows) = sky, binned
        self._threads, self._each = threads
        self._buffers = [np.empty(0, np.float32)] * self._threads
        # A row that reads I alone stays zero in the last tiles, if those have none.
        with_i = [i for i, tile in enumerate(self._sky) if stokes_present(tile)[0] == 0]
        mixes = any(one.needs_all_detectors and not one.subtracts_shared for one in chain.filters)
        self._tiles_with_i = len(self._sky) if mixes else 1 + max(with_i, default=-1)

    def add(self, block: Block) -> None:
        steps = self._chain.steps(stretch := self._chain.stretch(block))
        if not steps:
            return
        first, last = Tracks(stretch, self._grid), steps[-1].after
        tracks = first, first if last is stretch else Tracks(last, self._grid)
        gathering = [one for one in steps if isinstance(one, Gathering)]
        held = sum(4 * LANES * one.held * one.stretch.length for one in gathering)
        count = len(self._sky)
        # Rounds are of one size, since each pays for all the pointing.
        rounds = -(-count // (self._threads * max(1, GATHERED_BYTES // max(held, 1))))
        for tiles in np.array_split(np.arange(count), rounds):
            self._round(tracks, steps, range(tiles[0], tiles[-1] + 1))

    def _round(
        self, tracks: tuple[Tracks, Tracks], steps: list[PreparedFilter], tiles: range
    ) -> None:
        """All the passes for some tiles."""
        stretch, stages = tracks[0].stretch, [step.on_detector for step in steps]
        apart = None if stretch.has_witnesses else self._chain.apart
        for place, step in enumerate(steps):
            if isinstance(step, Gathering):
                step.begin(len(tiles))
                later = stages[place + 1 :] if place == apart else []
                some = [*stages[:place], step.collect_detector, *later]
                wanted = (step.chosen | (place == apart)) & step.stretch.witnesses
                wanted = np.asarray(wanted.reshape(len(stretch.mapped), -1).any(axis=1))
                self._pass(tracks, some, tiles, wanted, scans=True, bins=place == apart)
                step.finish()
        if apart is not None:
            # Only now is c known. The filters are linear, so what it does to zeros can be added.
            start = tracks[0] if steps[apart].after is tracks[0].stretch else tracks[1]
            tracks = start, tracks[1]
        self._pass(tracks, stages[apart:], tiles, stretch.mapped, scans=apart is None, bins=True)

    def _pass(
        self,
        tracks: tuple[Tracks, Tracks],
        stages: Sequence[Callable[[int], Passage]],
        tiles: range,
        wanted: Array,
        *,
        scans: bool,
        bins: bool,
    ) -> None:
        """Take the `wanted` detectors through the `stages`, from the sky or zeros, to the maps."""

        first, last = tracks
        length, streams = first.stretch.length, first.stretch.streams

        def prepare(some: list[int], index: int) -> tuple[Track | None, list[Passage], list[Track]]:
            track = self._on_sky(first.scanned(some[index])) if scans else None
            passages = [stage(some[index]) for stage in stages]
            if not bins:
                return track, passages, []
            rows = last.stretch.rows_of(some[index])
            is_same = last is first and not first.stretch.keeps_flagged
            ends = [track] if track and is_same else [self._on_sky(last[row]) for row in rows]
            return track, [*passages, self._binning(ends, tiles.start)], ends

        def work(routes: list[Any], thread: int) -> None:
            for track, passages, _ in routes:
                is_of_i = track and track.reads == (0, 1)
                for some, signal in self._signals(thread, len(tiles), length):
                    if is_of_i and tiles.start + some.start >= self._tiles_with_i:
                        break
                    if track:
                        track.scan(self._sky[tiles.start :][some], signal)
                    else:
                        signal.fill(0)
                    signals = [signal, *(signal.copy() for _ in range(streams - 1))]
                    for passage in passages:
                        signals = passage(signals, some)

        live = sorted({row // streams for row in _live(first.stretch) if wanted[row // streams]})
        for start in range(0, len(live), self._threads):
            some = live[start : start + self._threads]
            routes = self._each(partial(prepare, some), some)
            if self._normal is not None and scans and tiles.start == 0:
                for end in (end for *_, ends in routes for end in ends):
                    end.add_normal(self._normal)
            # Threads take whole tiles, so they never write to the same place.
            self._each(partial(work, routes), self._buffers)

    def _on_sky(self, track: Track) -> Track:
        found = track.through(self._sky_rows)
        if len(found.runs) < len(track.runs):
            raise OutsideCoverage
        return found

    def _binning(self, tracks: list[Track], first_tile: int) -> Passage:
        wanted = [track.through(self._binned_rows) for track in tracks]

        def add(signals: list[Array], tiles: slice) -> list[Array]:
            for track, signal in zip(wanted, signals, strict=True):
                track.bin(signal, self._binned[first_tile:][tiles])
            return signals

        return add

    def _signals(self, thread: int, tiles: int, length: int) -> Iterator[tuple[slice, Array]]:
        """A thread's share of the tiles, a few at a time, and room for their timestreams."""
        low, high = (tiles * edge // self._threads for edge in (thread, thread + 1))
        step = max(1, min(high - low, _SIGNAL_BYTES // (4 * LANES * length)))
        if len(self._buffers[thread]) < step * length * LANES:
            self._buffers[thread] = empty_tiles(step * length // 3 + 1, LANES).ravel()
        for start in range(low, high, step):
            count = min(step, high - start)
            room = self._buffers[thread][: count * length * LANES]
            yield slice(start, start + count), room.reshape(count, length, LANES)

"""What one job costs in time, memory and disk, from its size and a machine's rates."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

from modemix.config import Config
from modemix.observe.interface import CHUNK_BYTES
from modemix.planning.batches import Batch
from modemix.planning.plan import Plan
from modemix.sky.effort import Effort, alm_bytes
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import nested_in, sampling_named
from modemix.sky.transform import HELD_ALM_BYTES
from modemix.spectra import MIXED, MODES
from modemix.transfer.columns.column import ColumnDraws
from modemix.transfer.columns.crossing import MORE_BLOCKS
from modemix.transfer.columns.simulate import STEP_DRAWS, Pass, in_runs, passes
from modemix.transfer.columns.sums import draws_at_a_time

TILE = 32  # maps in the widest tile, since the node that runs a job is not known
THREAD_MB = 160  # each thread holds its own part of the pointing
_ANALYSIS_MB = 300
_WORKSPACE_MB = 200  # transforms, or the merged pointing
_FOR_MEANS, _MOST_MAPS = 2, 96
# Seconds, where `Effort` was measured: to draw one a_ℓm, and to multiply two for eight draws.
_DRAWING, _PRODUCT = 3e-8, 1.5e-9
_MARGIN, _LEAST_MINUTES, _SPARE_MINUTES = 1.25, 10, 3
# A node may be so much slower than the machine that was timed, before a job needs its retry.
_SLOWER = 2.5
#: Batches are cut to leave this much of `jobs.memory` spare, since their size is only estimated.
_FITTING_MARGIN = 1.15


@dataclass(frozen=True)
class Sizes:
    """Of the experiment, and of its largest receiver."""

    sphere: int
    mask: int  #: pixels
    footprint: int  #: pixels that a receiver sees
    samples: int  #: detector samples; 0 if the observer is not a timestream
    multipoles: int
    bands: int
    stepwise: bool  #: whether the pointing is so small that a job takes a few columns at a time
    slowness: float = 1  #: of a chain of filters, over one polynomial
    filters_mb: float = 0  #: what a chain of filters holds, in each thread
    colatitudes: tuple[float, float] = (0, math.pi)  #: between which the footprint lies
    mask_effort: tuple[int, int, float, float] | None = None  #: see `Effort`


def sizes_of(plan: Plan) -> Sizes:
    experiment, config = plan.experiment, plan.config
    receivers, workloads = config.reobserved or config.receivers, []
    for kind in {repr(one.observer): config.observer_of(one) for one in receivers}.values():
        own = (one for one in receivers if config.observer_of(one) == kind)
        setups = [experiment.setup(one, threads=config.jobs.threads) for one in own]
        workloads.append(kind.workload(setups))
    return Sizes(
        sphere=config.grid.count,
        mask=len(experiment.pixels),
        multipoles=config.output_lmax + 1,
        bands=len(config.bands),
        mask_effort=tuple(vars(Effort.of(config.grid, experiment.pixels)).values()),
        **asdict(max(workloads, key=lambda one: (one.samples, one.footprint))),
    )


@dataclass(frozen=True)
class Rates:
    """Seconds of one core. The defaults are those of a slow one, for requests to a scheduler."""

    start: float = 10  #: per job
    merge: float = 1e-7  #: per sample
    kernel: float = 2e-9  #: per sample and map
    #: How many times as long as `Effort` says skies of one multipole take, and other transforms.
    synthesis: float = 2.5
    analysis: float = 2.5
    copying: float = 2e-8  #: per pixel and map, to bring a timestream's maps into shape
    lanes: int = TILE  #: maps that the kernel takes at once
    transfer: float = 1e-8  #: per byte written or read
    observer_call: float = 0  #: per job, of a user's observer
    observer_map: float = 0  #: per map
    base_mb: float = 300  #: memory of a job that holds no maps
    measured: bool = False  #: whether `merge` and `kernel` were timed with the config's own filters
    arithmetic: float = 2.5  #: as `analysis`, for all other work

    def for_requests(self) -> "Rates":
        """From timed rates to those of a slower node. Its disks and memory stay the defaults."""
        names = "merge", "kernel", "synthesis", "analysis", "arithmetic"
        slower: dict[str, Any] = {name: _SLOWER * getattr(self, name) for name in names}
        return Rates(lanes=self.lanes, measured=self.measured, **slower)


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_mb: float
    disk_mb: float = 0

    def request(self, most_gb: float | None = None) -> tuple[int, int]:
        """The megabytes and minutes to ask a scheduler for."""
        memory = min(_MARGIN * self.memory_mb, max(1e3 * (most_gb or math.inf), self.memory_mb))
        return int(memory), max(_LEAST_MINUTES, _SPARE_MINUTES + int(self.seconds / 60))


def _megabytes(pixels: int, maps: float) -> float:
    return 12e-6 * pixels * maps


def _draws(pieces: Iterable[ColumnDraws]) -> int:
    return sum(len(piece.indices) for piece in pieces)


def _coefficients(pieces: Iterable[ColumnDraws]) -> int:
    """How many real numbers the a_ℓm of one field of all their draws are."""
    return sum(piece.multipoles.real_coefficients * len(piece.indices) for piece in pieces)


def _widest(pieces: Iterable[ColumnDraws]) -> int:
    return max(len(piece.indices) for piece in pieces)


def skies_megabytes(batch: Batch) -> float:
    return 4e-6 * (1 if len(batch.modes) > 1 else 3) * _coefficients(batch.pieces.values())


def matrix_megabytes(config: Config) -> float:
    """One matrix of single multipoles in memory: values, errors and 16 deviations."""
    rows = len(config.binning) if config.estimator.needs_bins else config.output_lmax + 1
    return 36e-6 * rows * config.input_length * (8 + 4 + 16)


class Costs:
    """Of the jobs that take the batches of one plan, by default in as many steps as it asks."""

    def __init__(
        self, plan: Plan, sizes: Sizes, rates: Rates, *, in_one_step: bool | None = None
    ) -> None:
        self.plan, self.sizes, self.rates = plan, sizes, rates
        config = self._config = plan.config
        self._splitting, self._parts = plan.splitting, plan.splitting.count
        self._stored_pixels = sizes.footprint if config.keeps_maps else sizes.mask
        as_asked = config.jobs.receivers == "all" and not config.keeps_maps
        self._in_one_step = as_asked if in_one_step is None else in_one_step
        self._on_sky = Effort.between(config.grid, sizes.colatitudes, sizes.footprint)
        self.on_mask = Effort(*sizes.mask_effort) if sizes.mask_effort else self._on_sky
        receivers = config.reobserved[:1] if config.usual_receivers == config.receivers else []
        #: Whether a draw's T shares a map with its E, as it is observed and analyzed.
        self._packs = any(plan.splitting.keeps_t_apart(plan.experiment, one) for one in receivers)
        self._fields = 7 if config.estimator.purifies else 3
        #: Of a job that holds the mask, and no maps.
        self.base_mb = rates.base_mb + 1e-6 * (10 * sizes.sphere + 30 * self._fields * sizes.mask)

    def _like(self, band: str) -> str:
        """A band that costs the same, so that many bands are costed once."""
        are_alike = (
            not self._splitting.thin and self._config.usual_receivers == self._config.receivers
        )
        return self._config.receivers[0].band if are_alike else band

    def _samples(self, band: str, one: Pass, modes: str) -> float:
        """What one receiver reads for a pass, over all its parts."""
        if band in self._splitting.thin:
            part, _ = self._splitting.parts(band, (), larger=one.is_low, modes=modes)
            return 2 * self.sizes.samples / part.thin
        return self.sizes.samples

    def _per_sample(self, lanes: int) -> float:
        rates = self.rates
        return (rates.merge + rates.kernel * lanes) * (1 if rates.measured else self.sizes.slowness)

    def sky_seconds(self, effort: Effort, multipoles: Multipoles, mode: str, count: int) -> float:
        """To make so many maps, of T, of E or B, or of all three."""
        fields = {"T": [1], MIXED: [1, 2]}.get(mode, [2])
        is_one = multipoles.high == multipoles.low + 1
        rate = self.rates.synthesis if is_one else self.rates.analysis
        return rate * sum(effort.seconds(multipoles, one, count) for one in fields)

    def _synthesis(self, pieces: Sequence[ColumnDraws], modes: str, effort: Effort) -> float:
        grid, averaged = self._config.grid, self.plan.is_averaged(pieces[0].family)
        # Whole maps are drawn a few at a time.
        is_whole = effort is self._on_sky and not all(k.built_in for k in self._config.observers)
        most = max(1, CHUNK_BYTES // (36 * effort.pixels)) if is_whole else _MOST_MAPS
        seconds = 0.0
        for piece, indices in in_runs(pieces, averaged):
            count, own = min(len(indices), most), effort
            if averaged:
                # True means take the harmonics on several times as many rings.
                finer = (
                    _FOR_MEANS * (grid.for_means(piece.multipoles.high).count / grid.count) ** 0.5
                )
                own = Effort(*(type(one)(finer * one) for one in vars(effort).values()))
            each = sum(self.sky_seconds(own, piece.multipoles, mode, count) for mode in modes)
            seconds += each * len(indices) / count
        return seconds

    def _drawing(self, pieces: Sequence[ColumnDraws]) -> float:
        fields = 3 if pieces[0].is_test else 1
        return self.rates.arithmetic * _DRAWING * fields * _coefficients(pieces) / 2

    def _observing(self, band: str, one: Pass, modes: str, receivers: int = 1) -> float:
        """Seconds to take a pass through some receivers that share their skies."""
        sizes, rates, maps = self.sizes, self.rates, _draws(one.pieces) * len(modes)
        if self._config.receivers_in(band)[0].is_unfiltered:
            return self._synthesis(one.pieces, modes, self.on_mask)
        synthesis = self._synthesis(one.pieces, modes, self._on_sky)
        if not self._config.observer_in(band).has_coverage:
            each = synthesis + rates.observer_call + rates.observer_map * maps
            return self._splitting.count_of(band) * each
        lanes = -(-self._packed(maps, modes) // rates.lanes) * rates.lanes
        kernel = receivers * self._samples(band, one, modes) * self._per_sample(lanes)
        return synthesis + kernel + self._parts * rates.copying * sizes.mask * maps

    def _packed(self, maps: int, modes: str) -> int:
        return maps * 2 // 3 if self._packs and modes == MODES else maps

    def _observing_mb(self, maps: int, modes: str = MIXED) -> float:
        sizes, stored = self.sizes, _megabytes(self._stored_pixels, maps)
        if not sizes.samples:
            # A whole map in double precision, what is made of it, and the skies that are drawn.
            whole = max(_megabytes(self._config.grid.map_size, 4), 2 * CHUNK_BYTES / 1e6)
            return (
                2 * stored
                + min(whole, _megabytes(sizes.sphere, 6 * maps))
                + min(CHUNK_BYTES / 1e6, _megabytes(sizes.footprint, maps)) * (self._parts > 1)
                + _megabytes(sizes.footprint, 2)
            )
        lanes, threads = -(-self._packed(maps, modes) // TILE) * TILE, self._config.jobs.threads
        outputs = max(1, lanes / maps) + (self._parts > 1)
        held = _megabytes(sizes.footprint, lanes + 12) + stored * outputs
        return held + _WORKSPACE_MB + THREAD_MB * (threads - 1) + sizes.filters_mb * threads

    def analysis(self, width: int, draws: int, *, iterated: bool = True) -> Cost:
        """Of the spectra between the `width` maps of each draw, beyond holding those maps."""
        config, effort, every = self._config, self.on_mask, Multipoles(0, self.sizes.multipoles)
        step, each = min(draws, draws_at_a_time(effort.pixels, width)), alm_bytes(every.high - 1, 1)
        copied = _megabytes(effort.pixels, step * width)
        step, memory = min(step, max(1, _MOST_MAPS // width)), _ANALYSIS_MB + 2.5 * copied
        slowness = config.estimator.slowness(config.grid, config.output_lmax) if iterated else 1
        if effort.prefers_ducc0(every, self._fields, step * width):
            fitting = max(1, HELD_ALM_BYTES // (each * self._fields * width))
            step = step if slowness > 1 else min(step, fitting)
            # It holds all the a_ℓm, and none of the phases on the rings.
            memory += 1e-6 * each * self._fields * (step * width + 1) - 1.1 * copied
        pairs = 9 * width * (width + 1) / 2 * -(-step // 8)
        seconds = self.rates.analysis * slowness * effort.seconds(every, self._fields, step * width)
        seconds += self.rates.arithmetic * _PRODUCT * (pairs + 6 * step * width) * every.high**2 / 2
        memory += 1.3e-4 * pairs * every.high
        return Cost(seconds * draws / step, memory)

    def _analysis(self, batch: Batch) -> Cost:
        """Two parts take their sum and their difference; more take each, and their total."""
        width, each = len(batch.modes) * self.sizes.bands, passes([*batch.pieces.values()])
        sets = self._parts + (self._parts > 2)
        if self._splitting.thin and nested_in(batch.sampling) and len(batch.modes) > 1:
            width, sets = 2 * width, 1
        width = self._packed(width, batch.modes)
        together = self._parts > 1 and self._in_one_step
        groups = [some for one in each for some in ([one.pieces] if together else zip(one.pieces))]
        costs = [self.analysis(width, _draws(pieces)) for pieces in groups]
        memory = max(one.memory_mb for one in costs) + 4 * self._sums_mb(batch)
        return Cost(sets * sum(one.seconds for one in costs), memory)

    def _sums_mb(self, batch: Batch, pairs: int | None = None) -> float:
        cell, sizes = sampling_named(batch.sampling).cell, self.sizes
        cells = sum(len(set(map(cell, piece.indices))) for piece in batch.pieces.values())
        inputs, more = (6, len(self._splitting.ordered)) if len(batch.modes) > 1 else (1, 0)
        pairs = pairs or len(self._config.pairs) + MORE_BLOCKS * more
        return 4e-6 * cells * pairs * inputs * 6 * sizes.multipoles

    def call(self, maps: int, thin: int = 1) -> Cost:
        """Of a job that passes so many whole skies through a receiver's data, or 1/`thin` of it."""
        sizes, rates, every = self.sizes, self.rates, Multipoles(0, self.sizes.multipoles)
        seconds = rates.start + self._parts * (rates.observer_call + rates.observer_map * maps)
        seconds += sizes.samples / thin * self._per_sample(-(-maps // rates.lanes) * rates.lanes)
        seconds += self.sky_seconds(self._on_sky, every, MIXED, maps)
        return Cost(seconds, self.base_mb + self._observing_mb(maps))

    def synfast(self, batch: Batch) -> Cost:
        rates, size = self.rates, skies_megabytes(batch)
        seconds = (
            rates.start + self._drawing([*batch.pieces.values()]) + rates.transfer * 1e6 * size
        )
        return Cost(seconds, rates.base_mb + self._skies_mb(batch))

    def _skies_mb(self, batch: Batch) -> float:
        """The a_ℓm of the largest run of draws, and what they are made from."""
        runs = in_runs([*batch.pieces.values()], self.plan.is_averaged(batch.family))
        most = max(piece.multipoles.real_coefficients * (len(own) + 2) for piece, own in runs)
        return 4e-6 * most * (2 if len(batch.modes) > 1 else 6)

    def reobserve(self, batch: Batch, modes: str, band: str, *, cautious: bool = False) -> Cost:
        """Of one receiver. `cautious` does not count on its taking a few columns at a time."""
        rates, each = self.rates, passes(list(batch.pieces.values()))
        stored = self._parts * _megabytes(self._stored_pixels, batch.draws * len(modes))
        seconds = rates.start + rates.transfer * 1e6 * (stored + skies_megabytes(batch))
        seconds += sum(self._observing(band, one, modes) for one in each)
        held = max(_draws(one.pieces) for one in each)
        if self.sizes.stepwise and self._parts == 1 and not cautious:
            held = min(held, max(_widest(each[0].pieces), STEP_DRAWS))
        memory = self.base_mb + self._observing_mb(held * len(modes), modes)
        memory += self._skies_mb(batch)
        return Cost(seconds, memory, stored)

    def spectra(self, batch: Batch) -> Cost:
        sizes, rates, analysis = self.sizes, self.rates, self._analysis(batch)
        read = self._parts * _megabytes(self._stored_pixels, batch.draws * len(batch.modes))
        seconds = rates.start + rates.transfer * read * 1e6 * len(self._config.receivers)
        widest = max(_widest(one.pieces) for one in passes(list(batch.pieces.values())))
        held = _megabytes(sizes.mask, widest * len(batch.modes)) * sizes.bands * min(self._parts, 3)
        memory = self.base_mb + analysis.memory_mb + held
        return Cost(seconds + analysis.seconds, memory, self._sums_mb(batch))

    def one_step(self, batch: Batch) -> Cost:
        """Of a job that takes a batch through all receivers, and on to its spectra."""
        config, sizes, each = self._config, self.sizes, passes(list(batch.pieces.values()))
        shares_skies, analysis = sizes.samples and self._parts > 1, self._analysis(batch)
        groups = Counter(
            (one.band, one.beam_key if shares_skies else one.name) for one in config.receivers
        )
        seconds = self.rates.start + analysis.seconds + self._drawing([*batch.pieces.values()])
        alike = Counter((self._like(band), count) for (band, _), count in groups.items())
        seconds += sum(
            times * self._observing(band, one, modes, receivers)
            for one in each
            for modes in self.plan.mode_groups(batch)
            for (band, receivers), times in alike.items()
        )
        largest = max(each, key=lambda one: _draws(one.pieces))
        maps = len(batch.modes) * _draws(largest.pieces)
        held = _megabytes(sizes.mask, maps) * (sizes.bands * min(self._parts, 2) - 1)
        if shares_skies:
            # With two parts, the bands take turns to hold their skies.
            beams = Counter(band for band, _ in groups).values()
            held += _megabytes(sizes.footprint, maps) * (
                (max if self._parts == 2 else sum)(beams) - 1
            )
        skies = 4e-6 * (1 if len(batch.modes) > 1 else 3) * _coefficients(largest.pieces)
        # What observing has freed serves the analysis.
        observing = self._observing_mb(maps, self.plan.mode_groups(batch)[0])
        work = max(observing, analysis.memory_mb + _megabytes(sizes.mask, maps))
        memory = self.base_mb + held + skies + self._skies_mb(batch) + work + _ANALYSIS_MB / 2
        return Cost(seconds, memory, self._sums_mb(batch))

    def mask_alone(self, batch: Batch) -> Cost:
        pieces, width = [*batch.pieces.values()], len(batch.modes)
        runs = [replace(piece, indices=own) for piece, own in in_runs(pieces, False)]
        each = [self.analysis(min(width, 2), len(run.indices), iterated=False) for run in runs]
        seconds = self.rates.start + self._drawing(pieces) + sum(one.seconds for one in each)
        seconds += self._synthesis(pieces, batch.modes, self.on_mask)
        held = _megabytes(self.sizes.mask, _widest(runs) * width) + self._skies_mb(batch)
        memory = self.base_mb + max(one.memory_mb for one in each) + held
        return Cost(seconds, memory, self._sums_mb(batch, 1))

    def jobs(self, batch: Batch, *, cautious: bool = False) -> list[tuple[str, Cost]]:
        """The rule and the cost of each of a batch's jobs."""
        found = [("mask_alone", self.mask_alone(batch))] if self.plan.is_controlled(batch) else []
        if self._in_one_step:
            return [*found, ("reobserve", self.one_step(batch))]
        bands = Counter(self._like(one.band) for one in self._config.reobserved)
        for modes, (band, count) in product(batch.mode_groups, bands.items()):
            found += [("reobserve", self.reobserve(batch, modes, band, cautious=cautious))] * count
        return [*found, ("synfast", self.synfast(batch)), ("spectra", self.spectra(batch))]

    def fits(self, batch: Batch) -> bool:
        """Whether they all stay within `jobs.memory`."""
        most = 1e3 * (self._config.jobs.memory or math.inf) / _FITTING_MARGIN
        return all(cost.memory_mb <= most for _, cost in self.jobs(batch, cautious=True))

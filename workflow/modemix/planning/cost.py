"""What one job costs in time, memory and disk, from its size and a machine's rates."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

from modemix.planning.batches import Batch
from modemix.planning.plan import Plan
from modemix.sky.sampling import sampling_named
from modemix.transfer.columns.column import ColumnDraws
from modemix.transfer.columns.simulate import STEP_DRAWS, Pass, passes

TILE = 32  # maps in the widest tile, since the node that runs a job is not known
THREAD_MB = 160  # each thread holds its own part of the pointing
_ANALYSIS_MB = 500
_WORKSPACE_MB = 200  # transforms, or the merged pointing

_FOR_MEANS = 2
_SCATTER_MAPS = 32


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


def sizes_of(plan: Plan) -> Sizes:
    experiment, config = plan.experiment, plan.config
    setups = [experiment.setup(one, threads=config.jobs.threads) for one in config.receivers]
    return Sizes(
        sphere=config.grid.count,
        mask=len(experiment.pixels),
        multipoles=config.output_lmax + 1,
        bands=len(config.bands),
        **asdict(config.observer.workload(setups)),
    )


@dataclass(frozen=True)
class Rates:
    """Seconds of one core. The defaults are those of a slow one, for requests to a scheduler."""

    start: float = 10  #: per job
    merge: float = 1e-7  #: per sample
    kernel: float = 2e-9  #: per sample and map
    synthesis: float = 4e-7  #: per pixel and map
    analysis: float = 2e-6  #: per pixel and map
    copying: float = 2e-8  #: per pixel and map, to bring a timestream's maps into shape
    lanes: int = TILE  #: maps that the kernel takes at once
    transfer: float = 2e-8  #: per byte written or read
    observer_call: float = 0  #: per job, of a user's observer
    observer_map: float = 0  #: per map
    base_mb: float = 400  #: memory of a job that holds no maps
    measured: bool = False  #: whether `merge` and `kernel` were timed with the config's own filters


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_mb: float
    disk_mb: float


def _megabytes(pixels: int, maps: int) -> float:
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


def matrix_megabytes(sizes: Sizes, inputs: int) -> float:
    """One ℓ-by-ℓ matrix in memory: values, errors and 16 deviations."""
    return 36e-6 * sizes.multipoles * inputs * (8 + 4 + 16)


class Costs:
    """Of the jobs of one plan."""

    def __init__(self, plan: Plan, sizes: Sizes, rates: Rates) -> None:
        self._config, self._splitting = plan.config, plan.splitting
        self._sizes, self._rates, self._parts = sizes, rates, plan.splitting.count
        self._is_averaged, self._mode_groups = plan.is_averaged, plan.mode_groups
        self._stored_pixels = sizes.footprint if plan.config.keeps_maps else sizes.mask

    def _samples(self, band: str, one: Pass, modes: str) -> float:
        """What one receiver reads for a pass, over all its parts."""
        if self._splitting.thin:
            part, _ = self._splitting.parts(band, (), larger=one.is_low, modes=modes)
            return 2 * self._sizes.samples / part.thin
        return self._sizes.samples

    def _per_sample(self, lanes: int) -> float:
        rates = self._rates
        return (rates.merge + rates.kernel * lanes) * (
            1 if rates.measured else self._sizes.slowness
        )

    def _synthesis(self, pieces: Sequence[ColumnDraws], modes: str, pixels: int) -> float:
        # Each multipole of a sky is read and summed, so one with all of them costs as an analysis.
        fullness = _coefficients(pieces) / self._sizes.multipoles**2
        rates, grid = self._rates, self._config.grid
        if self._is_averaged(pieces[0].family):
            # True means take the harmonics on several times as many rings, each for few skies.
            finer = grid.for_means(max(piece.multipoles.high for piece in pieces))
            fullness *= _FOR_MEANS * (finer.count / grid.count) ** 0.5
        return pixels * len(modes) * (rates.synthesis * _draws(pieces) + rates.analysis * fullness)

    def _observing(self, band: str, one: Pass, modes: str, receivers: int = 1) -> float:
        """Seconds to take a pass through some receivers that share their skies."""
        sizes, rates, maps = self._sizes, self._rates, _draws(one.pieces) * len(modes)
        synthesis = self._synthesis(one.pieces, modes, sizes.footprint)
        if not sizes.samples:
            return self._parts * (synthesis + rates.observer_call + rates.observer_map * maps)
        lanes = -(-maps // rates.lanes) * rates.lanes
        kernel = receivers * self._samples(band, one, modes) * self._per_sample(lanes)
        return synthesis + kernel + self._parts * rates.copying * sizes.mask * maps

    def _observing_mb(self, maps: int) -> float:
        sizes, stored = self._sizes, _megabytes(self._stored_pixels, maps)
        if not sizes.samples:
            return 2 * stored + 600
        lanes, threads = -(-maps // TILE) * TILE, self._config.jobs.threads
        held = _megabytes(sizes.footprint, lanes + 12) + stored * (lanes / maps + (self._parts > 1))
        return held + _WORKSPACE_MB + THREAD_MB * (threads - 1) + sizes.filters_mb * threads

    def _analysis(self, batch: Batch) -> float:
        """Two parts take their sum and their difference; more take each, and their total."""
        sets = self._parts + (self._parts > 2)
        maps = batch.draws * len(batch.modes) * self._sizes.bands * sets
        return self._config.estimator.slowness * self._rates.analysis * self._sizes.mask * maps

    def _sums_mb(self, batch: Batch, pairs: int | None = None) -> float:
        cell, sizes = sampling_named(batch.sampling).cell, self._sizes
        cells = sum(len(set(map(cell, piece.indices))) for piece in batch.pieces.values())
        inputs, pairs = (6 if len(batch.modes) > 1 else 1), pairs or len(self._config.pairs)
        return 4e-6 * cells * pairs * inputs * 6 * sizes.multipoles

    def call(self, maps: int) -> Cost:
        """Of a job that passes so many maps through all of a receiver's data."""
        sizes, rates = self._sizes, self._rates
        seconds = rates.start + self._parts * (rates.observer_call + rates.observer_map * maps)
        seconds += sizes.samples * self._per_sample(TILE)
        seconds += rates.synthesis * sizes.footprint * maps
        return Cost(seconds, rates.base_mb + self._observing_mb(maps), 0)

    def reobserve(self, batch: Batch, modes: str, band: str, *, cautious: bool = False) -> Cost:
        """Of one receiver. `cautious` does not count on its taking a few columns at a time."""
        rates, each = self._rates, passes(list(batch.pieces.values()))
        stored = self._parts * _megabytes(self._stored_pixels, batch.draws * len(modes))
        seconds = rates.start + rates.transfer * 1e6 * (stored + skies_megabytes(batch))
        seconds += sum(self._observing(band, one, modes) for one in each)
        held = max(_draws(one.pieces) for one in each)
        if self._sizes.stepwise and self._parts == 1 and not cautious:
            held = min(held, max(_widest(each[0].pieces), STEP_DRAWS))
        return Cost(seconds, rates.base_mb + self._observing_mb(held * len(modes)), stored)

    def spectra(self, batch: Batch) -> Cost:
        sizes, rates = self._sizes, self._rates
        read = self._parts * _megabytes(self._stored_pixels, batch.draws * len(batch.modes))
        seconds = rates.start + rates.transfer * read * 1e6 * len(self._config.receivers)
        widest = max(_widest(one.pieces) for one in passes(list(batch.pieces.values())))
        held = _megabytes(sizes.mask, widest * len(batch.modes)) * sizes.bands * min(self._parts, 3)
        memory = rates.base_mb + _ANALYSIS_MB + held
        return Cost(seconds + self._analysis(batch), memory, self._sums_mb(batch))

    def one_step(self, batch: Batch) -> Cost:
        """Of a job that takes a batch through all receivers, and on to its spectra."""
        config, sizes, each = self._config, self._sizes, passes(list(batch.pieces.values()))
        shares_skies = sizes.samples and self._parts > 1
        groups = Counter(
            (one.band, one.beam_key if shares_skies else one.name) for one in config.receivers
        )
        seconds = self._rates.start + self._analysis(batch)
        seconds += sum(
            self._observing(band, one, modes, receivers)
            for one in each
            for modes in self._mode_groups(batch)
            for (band, _), receivers in groups.items()
        )
        maps = len(batch.modes) * max(_draws(one.pieces) for one in each)
        held = _megabytes(sizes.mask, maps) * sizes.bands * min(self._parts, 2)
        if shares_skies:
            # With two parts, the bands take turns to hold their skies.
            beams = Counter(band for band, _ in groups).values()
            others = (max(beams) if self._parts == 2 else sum(beams)) - 1
            held += _megabytes(sizes.footprint, maps) * others - _megabytes(sizes.mask, maps)
        memory = self._rates.base_mb + self._observing_mb(maps) + held + _ANALYSIS_MB / 2
        return Cost(seconds, memory, self._sums_mb(batch))

    def refine(self, columns: int) -> Cost:
        """It holds all columns' deviations and one matrix, and takes the spectra of some skies."""
        sizes, rates, pairs = self._sizes, self._rates, len(self._config.pairs)
        maps, matrix = (
            _SCATTER_MAPS * sizes.bands,
            matrix_megabytes(sizes, self._config.input_length),
        )
        seconds = rates.start * (2 + pairs * matrix / 200) + 2 * rates.analysis * sizes.mask * maps
        held = 36e-6 * sizes.multipoles * pairs * columns * (8 + 8 * 4)
        held += matrix / 2 + _megabytes(sizes.mask + sizes.multipoles**2, maps)
        return Cost(seconds, rates.base_mb + _ANALYSIS_MB + held, 0)

    def mask_alone(self, batch: Batch) -> Cost:
        sizes, rates, pieces = self._sizes, self._rates, [*batch.pieces.values()]
        seconds = rates.start + self._synthesis(pieces, batch.modes, sizes.mask)
        slowness = 2.5 if self._config.estimator.purifies else 1
        seconds += slowness * rates.analysis * sizes.mask * batch.draws * len(batch.modes)
        held = _megabytes(sizes.mask, _widest(pieces) * len(batch.modes))
        return Cost(seconds, rates.base_mb + _ANALYSIS_MB + held, self._sums_mb(batch, 1))

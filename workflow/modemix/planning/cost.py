"""What one job costs in time, memory and disk, from its size and a machine's rates."""

from dataclasses import asdict, dataclass

from modemix.config.experiment import Experiment
from modemix.planning.batches import Batch
from modemix.simulate import STEP_DRAWS
from modemix.sky.pixels import pixel_count
from modemix.sky.sampling import sampling_named

_TILE = 32  # maps in the widest tile, since the node that runs a job is not known
_ANALYSIS_MB = 500
_WORKSPACE_MB = 200  # transforms, or the merged pointing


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


def sizes_of(experiment: Experiment) -> Sizes:
    config = experiment.config
    setups = [experiment.setup(one, threads=config.jobs.threads) for one in config.receivers]
    return Sizes(
        sphere=pixel_count(config.nside),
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
    transfer: float = 2e-8  #: per byte written or read
    observer_call: float = 0  #: per job, of a user's observer
    observer_map: float = 0  #: per map
    base_mb: float = 400  #: memory of a job that holds no maps


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_mb: float
    disk_mb: float


def _megabytes(pixels: int, maps: int) -> float:
    return 12e-6 * pixels * maps


def _widest(batch: Batch) -> int:
    return max(len(piece.indices) for piece in batch.pieces.values())


def _coefficients(batch: Batch) -> int:
    """How many real numbers the a_ℓm of one field of all its draws are."""
    pieces = batch.pieces.values()
    return sum(piece.multipoles.real_coefficients * len(piece.indices) for piece in pieces)


def reobserve_cost(sizes: Sizes, rates: Rates, batch: Batch, modes: str, *, keep: bool) -> Cost:
    cost = observing_cost(sizes, rates, batch.draws * len(modes), keep=keep)
    step = min(batch.draws, max(_widest(batch), STEP_DRAWS)) if sizes.stepwise else batch.draws
    memory = observing_cost(sizes, rates, step * len(modes), keep=keep).memory_mb
    # Each multipole of a sky is read and summed, so one with all of them costs as an analysis.
    sums = (
        rates.analysis * sizes.footprint * len(modes) * _coefficients(batch) / sizes.multipoles**2
    )
    seconds = cost.seconds + sums + rates.transfer * 1e6 * skies_megabytes(batch)
    return Cost(seconds, memory, cost.disk_mb)


def observing_cost(sizes: Sizes, rates: Rates, maps: int, *, keep: bool) -> Cost:
    """Of one call of the observer."""
    stored = _megabytes(sizes.footprint if keep else sizes.mask, maps)
    seconds = (
        rates.start
        + rates.transfer * stored * 1e6
        + rates.observer_call
        + rates.observer_map * maps
    )
    seconds += rates.synthesis * sizes.footprint * maps
    if not sizes.samples:
        return Cost(seconds, rates.base_mb + 2 * stored + 600, stored)
    lanes = -(-maps // _TILE) * _TILE
    seconds += sizes.samples * (rates.merge + rates.kernel * lanes)
    held = _megabytes(sizes.footprint, lanes + 12) + stored * lanes / maps
    return Cost(seconds, rates.base_mb + held + _WORKSPACE_MB, stored)


def spectra_cost(sizes: Sizes, rates: Rates, batch: Batch, receivers: int, *, keep: bool) -> Cost:
    maps, sampling = batch.draws * len(batch.modes), sampling_named(batch.sampling)
    read = _megabytes(sizes.footprint if keep else sizes.mask, maps)
    seconds = rates.start + rates.transfer * read * 1e6 * receivers
    seconds += rates.analysis * sizes.mask * maps * sizes.bands
    cells = sum(len(set(map(sampling.cell, piece.indices))) for piece in batch.pieces.values())
    inputs, pairs = (6 if len(batch.modes) > 1 else 1), sizes.bands * (sizes.bands + 1) // 2
    memory = rates.base_mb + _ANALYSIS_MB
    memory += _megabytes(sizes.mask, _widest(batch) * len(batch.modes)) * sizes.bands
    return Cost(seconds, memory, 4e-6 * cells * pairs * inputs * 6 * sizes.multipoles)


def skies_megabytes(batch: Batch) -> float:
    fields = 1 if len(batch.modes) > 1 else 3
    return 4e-6 * fields * _coefficients(batch)


def matrix_megabytes(sizes: Sizes, inputs: int) -> float:
    """The file of one ℓ-by-ℓ matrix: values, errors and 16 deviations."""
    return 36e-6 * sizes.multipoles * inputs * (8 + 4 + 16)

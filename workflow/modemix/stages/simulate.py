"""The jobs that fan out: draw skies and re-observe them, and those that prepare for it."""

import logging
import math
from collections import deque
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from modemix.config import parts
from modemix.errors import InputError
from modemix.observe.coverage import Coverage, coadd_shares
from modemix.observe.interface import all_pixels
from modemix.observe.ranks import Ranks
from modemix.planning.batches import BIN, STEP_DRAWS, TEST, Batch
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import sampling_named
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.spectra import Array
from modemix.stages.run import Run
from modemix.stages.store import Stored, write_arrays

log = logging.getLogger("modemix")
_ALM_BYTES = 64 * 2**20


def _parts(batch: Batch) -> Iterator[tuple[str, Multipoles, range]]:
    """A batch's draws, in runs small enough to hold. Only test skies ever need more than one."""
    for label, (modes, indices) in batch.pieces.items():
        is_test = batch.family.startswith(TEST)
        step = max(1, _ALM_BYTES // (12 * modes.real_modes) if is_test else len(indices))
        for start in range(0, len(indices), step):
            yield label, modes, indices[start : start + step]


def draw_batch(run: Run, batch: Batch) -> Iterator[Draws]:
    """The a_ℓm of a batch, with the pixel window but no beam."""
    from modemix.sky.theory import mode_amplitudes

    experiment, high = run.experiment, max(member.high for member in batch.members)
    amplitude, is_test = experiment.pixel_window(high - 1)[[0, 1, 1]], batch.family.startswith(TEST)
    if batch.family.startswith(BIN):
        from modemix.config.experiment import theory

        amplitude *= mode_amplitudes(theory(run.config.fiducial, high, "fiducial"))
    if is_test:
        cl = experiment.test_spectra(next(n for n, f in run.families.items() if f == batch.family))
    for label, modes, indices in _parts(batch):
        if is_test:
            key = [run.config.seed, 1, int(batch.family.split("-")[1], 16)]
            alm = gaussian_alm(cl, modes, key, indices)
        else:
            key = [run.config.seed, 0, modes.low, modes.high]
            alm = sampling_named(batch.sampling).draw(modes, key, indices)[None]
        yield Draws(label, modes, indices, amplitude, lambda alm=alm: alm)  # type: ignore[misc]


def synfast(run: Run, output: Path, name: str) -> None:
    def arrays() -> Iterator[tuple[str, Array]]:
        for draws in draw_batch(run, Batch.named(name)):
            yield f"{draws.label}/{draws.indices.start}", draws.alm()
        yield "amplitude", draws.amplitude

    write_arrays(output, arrays())


def _read_draws(run: Run, batch: Batch) -> list[Draws]:
    """What `synfast` wrote. A finished job that is forced to run again finds it deleted."""
    if not run.skies(batch.name).exists():
        return list(draw_batch(run, batch))
    stored = Stored(run.skies(batch.name), shared=True)
    read, amplitude = lru_cache(maxsize=1)(stored.__getitem__), stored["amplitude"]
    return [
        Draws(label, multipoles, indices, amplitude, partial(read, f"{label}/{indices.start}"))
        for label, multipoles, indices in _parts(batch)
    ]


def beamed(run: Run, draws: list[Draws], modes: str, receiver: parts.Receiver) -> DrawnSkies:
    beam = run.experiment.beam(receiver, max(part.modes.high for part in draws) - 1)
    return DrawnSkies(run.config.nside, draws, modes, beam)


def cover(run: Run, output: Path, tag: str) -> None:
    from modemix.observe.timestream.observer import measure_coverage

    coverage = measure_coverage(run.experiment.scan(run.tags["coverage"][tag]), run.config.nside)
    write_arrays(output, vars(coverage).items())


def _coverage(run: Run, receiver: parts.Receiver) -> Coverage:
    stored = Stored(run.coverage(run.tag("coverage", receiver)))
    return Coverage(stored["pixels"], stored["normal"])


def weigh(run: Run, output: Path) -> None:
    """Each receiver's share of its band's map, as a 3 × 3 matrix for each pixel."""
    from modemix.planning.preflight import require_covered

    config, arrays = run.config, dict[str, Array]()
    for band in config.bands:
        receivers = config.receivers_in(band)
        if config.observer.kind == "timestream":
            normals = [
                one.weight * _coverage(run, one).on(run.experiment.pixels) for one in receivers
            ]
            shares = coadd_shares(normals, config.observer.rcond)
            require_covered(run.experiment, band, np.sum(shares, axis=0)[:, 0, 0] > 0.5)
        else:
            total = sum(one.weight for one in receivers)
            identity = np.tile(np.eye(3), (len(run.experiment.pixels), 1, 1))
            shares = [identity * one.weight / total for one in receivers]
        arrays |= {
            run.tag("kept", one): share for one, share in zip(receivers, shares, strict=True)
        }
    write_arrays(output, [(name, share.astype(np.float32)) for name, share in arrays.items()])


def check(run: Run, output: Path, tag: str) -> None:
    from modemix.observe.check import check_observer

    receiver = run.tags["checks"][tag]
    checkup = check_observer(
        run.experiment.observer(receiver), run.config.nside, run.experiment.pixels
    )
    log.info("Receiver %s:\n%s", receiver.name, checkup.describe())
    problems = [finding.text for finding in checkup.findings if not finding.ok]
    if not checkup.passed:
        raise InputError(
            f"observer: the first check of receiver {receiver.name} failed. {' '.join(problems)} "
            "To go on regardless, set check_observer: false."
        )
    seconds = np.array([checkup.seconds_per_call, checkup.seconds_per_map])
    write_arrays(output, [("seconds", seconds), ("warnings", np.array(problems, dtype=str))])


def observing(
    run: Run, receiver: parts.Receiver, *, keep: bool, **sharing: Any
) -> tuple[Any, Array]:
    """A receiver's observer, and the pixels to store: the mask's, or to `keep`, all it sees."""
    experiment = run.experiment
    if run.config.observer.kind != "timestream":
        pixels = all_pixels(run.config.nside) if keep else experiment.pixels
        return experiment.observer(receiver), pixels
    coverage = _coverage(run, receiver)
    observer = experiment.observer(receiver, coverage=coverage, **sharing)
    return observer, coverage.pixels if keep else experiment.pixels


def stored_maps(label: str, pixels: Array, maps: Array) -> list[tuple[str, Array]]:
    """What is written of one column's maps: only the pixels that were observed."""
    seen = np.asarray(maps[:, :, 0].any(axis=1))
    seen[~seen] = maps[~seen].any(axis=(1, 2))
    rows = slice(None) if seen.all() else seen
    return [(f"{label}/pixels", pixels[rows]), (f"{label}/maps", maps[rows])]


def _steps(draws: list[Draws], least: float) -> Iterator[list[Draws]]:
    """Whole columns, in groups of at `least` so many draws."""
    step: list[Draws] = []
    for _, column in groupby(draws, lambda part: part.label):
        step += column
        if sum(len(part.indices) for part in step) >= least:
            yield step
            step = []
    yield from filter(None, [step])


def reobserve(
    run: Run, output: Path, tag: str, name: str, modes: str, *, threads: int, ranks: Ranks
) -> None:
    if ranks.size > 1 and run.config.observer.kind != "timestream":
        raise InputError(
            "mpi: only the timestream observer shares a job among ranks. Remove mpi and tasks from "
            "the profile; a command can start its own ranks."
        )
    receiver, batch, kind = (
        run.tags[run.maps_folder][tag],
        Batch.named(name),
        run.config.observer.kind,
    )
    count, keep = batch.draws * len(modes), run.config.keeps_maps
    log.info("%d skies, %d threads, rank %d of %d", count, threads, ranks.rank, ranks.size)
    observer, pixels = observing(run, receiver, keep=keep, threads=threads, ranks=ranks)
    # Where a call has no fixed cost, a few columns at a time need less memory, and so less time.
    stepwise = len(batch.members) > 1 and kind == "timestream" and observer.hold_pointing()

    def arrays() -> Iterator[tuple[str, Array]]:
        for step in _steps(_read_draws(run, batch), STEP_DRAWS if stepwise else math.inf):
            maps, done = observer.observe(beamed(run, step, modes, receiver), pixels), 0
            for label in dict.fromkeys(part.label for part in step):
                size = len(modes) * len(batch.pieces[label][1])
                yield from stored_maps(label, pixels, maps[:, :, done : done + size])
                done += size

    if ranks.rank == 0:
        write_arrays(output, arrays())
    else:
        deque(arrays(), maxlen=0)

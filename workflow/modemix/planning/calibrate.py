"""This machine's `Rates`, from a little of each kind of work at the experiment's resolution."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from modemix.config.experiment import Experiment
from modemix.estimate.pseudo import cross_spectra
from modemix.observe.timestream.scan import Block, Scan
from modemix.planning.cost import Rates
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws
from modemix.sky.transform import Rings
from modemix.spectra import MODES

if TYPE_CHECKING:
    from modemix.observe.timestream.observer import Timestream

SAMPLES = 10**7
DRAWS = 32
_MOST_PIXELS = 12_000
_START = """
import gc
gc.disable()
import modemix.stages.simulate, modemix.observe.timestream.observer, modemix.files.masks
from modemix.stages.records import peak_megabytes
print(peak_megabytes())
gc.freeze()
"""


@dataclass(frozen=True)
class _Excerpt:
    """Some blocks of a scan."""

    scan: Scan
    indices: range

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def samples(self) -> int:
        return self.scan.samples * len(self) // len(self.scan)

    def block(self, index: int) -> Block:
        return self.scan.block(self.indices[index])


def _seconds(work: Callable[[], object]) -> float:
    """Processor time, summed over threads, of the faster of two runs."""
    times = []
    for _ in range(2):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _merging_seconds(observer: "Timestream") -> float:
    """With buffers that are reused, as in a job: the first touch of their pages is not counted."""
    from modemix.observe.timestream.observer import ENTRIES_AT_A_TIME

    merger, scan = observer.merger(), observer.scan

    def merge_all() -> None:
        remaining = map(scan.block, range(len(scan)))
        while merger.merge(remaining, ENTRIES_AT_A_TIME):
            pass

    return _seconds(merge_all)


def _timestream_rates(experiment: Experiment) -> tuple[float, float]:
    from modemix.native.vectors import LANES
    from modemix.observe.timestream.kernel import empty_tiles, stokes_present

    receiver = experiment.config.receivers[0]
    scan = experiment.scan(receiver)
    # Finer pixels cost more time and memory, but too few sweeps would not share them in the cache.
    wanted = SAMPLES * min(1, 128 / experiment.config.nside) ** 0.5
    blocks = min(len(scan), max(1, int(wanted * len(scan) / scan.samples)))
    first = (len(scan) - blocks) // 3
    excerpt = _Excerpt(scan, range(first, first + blocks))
    observer = experiment.observer(receiver, scan=excerpt)
    pixels = np.intersect1d(experiment.pixels, observer.coverage.pixels)
    sky, removed = (empty_tiles(len(some), LANES) for some in (observer.coverage.pixels, pixels))
    merge = _merging_seconds(observer)
    # The kernel's time is lost in the noise of the merging's, unless V is made beforehand.
    observer.hold_pointing()
    kernel = -_seconds(lambda: observer.add_removed(sky[:0], removed[:0], pixels))
    # A third of the columns' skies are pure T, and the others pure E or B.
    for share, stokes in (1 / 3, [[1], [0], [0]]), (2 / 3, [[0], [1], [1]]):
        sky[:] = stokes
        once_per_job = _seconds(lambda: stokes_present(sky[0]))
        whole = _seconds(lambda: observer.add_removed(sky, removed, pixels))
        kernel += share * (whole - once_per_job)
    return merge / excerpt.samples, max(kernel, 0) / excerpt.samples / LANES


def _transform_rates(experiment: Experiment) -> tuple[float, float]:
    config, every = experiment.config, experiment.pixels
    first = max(0, len(every) - _MOST_PIXELS) // 2
    pixels, middle = every[first : first + _MOST_PIXELS], config.input_length // 2 + 1
    modes = Multipoles(middle, middle + 1)
    alm = np.ones((1, len(modes.m), DRAWS), dtype=np.complex64)
    draws = Draws("", modes, range(DRAWS), np.ones((3, modes.high)), lambda: alm)
    skies = DrawnSkies(config.nside, [draws], MODES, np.ones((2, modes.high)))
    synthesis = _seconds(lambda: skies.render(pixels, slice(None))) / len(skies.names) / len(pixels)

    def analysis(some: np.ndarray) -> float:
        maps, rings = np.ones((len(some), 3, 3, DRAWS // 2), np.float32), Rings(config.nside, some)
        weights = np.ones((2, len(some)))
        return (
            _seconds(lambda: cross_spectra(maps, rings, weights, config.output_lmax))
            / maps[0, 0].size
        )

    # Part of the work does not grow with the pixels, and part is shared by a larger batch.
    fixed = analysis(pixels[:1])
    return synthesis, (analysis(pixels) - fixed) / len(pixels) + fixed / 2 / len(every)


def _transfer_rate() -> float:
    maps = np.ones(2**22, dtype=np.float32)

    def round_trip() -> None:
        with tempfile.TemporaryFile() as file:
            np.savez(file, maps=maps)
            file.seek(0)
            np.load(file)["maps"]

    return _seconds(round_trip) / (2 * maps.nbytes)


def calibrate(experiment: Experiment) -> Rates:
    """A user's own observer is not run here: the first check times it."""
    observer = experiment.config.observer
    is_filtered = observer.kind == "timestream" and observer.order is not None
    # BLAS's idle threads spin, and that would count as processor time.
    with threadpool_limits(1):
        merge, kernel = _timestream_rates(experiment) if is_filtered else (0, 0)
        synthesis, analysis = _transform_rates(experiment)
    begun = time.perf_counter()
    child = subprocess.run(
        [sys.executable, "-c", _START], capture_output=True, text=True, check=True
    )
    start = time.perf_counter() - begun
    return Rates(
        start, merge, kernel, synthesis, analysis, _transfer_rate(), base_mb=float(child.stdout)
    )

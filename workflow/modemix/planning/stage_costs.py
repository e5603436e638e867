"""What the jobs cost that take no batch of skies: those before the batches, and those after."""

import math
from collections.abc import Callable, Sequence

from modemix.bandpowers.covariance.blocks import Scope
from modemix.bandpowers.covariance.drawn import low_reach
from modemix.bandpowers.handed_on import MOST_HANDED_ON
from modemix.bandpowers.layout import Layout, some_bands, some_pairs
from modemix.observe.check import CHECK_MAPS
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.planning.cost import Cost, Costs, matrix_megabytes
from modemix.sky.effort import Effort
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import nested_in
from modemix.spectra import SPECTRA
from modemix.transfer.columns.column import Column

# Seconds, where `Effort` was measured: for one operation in a product of matrices, for one entry of
# an array that NumPy makes, and for one figure.
_FLOP, _ENTRY, _FIGURE = 3e-11, 4e-9, 0.7
_ROUNDS, _SCATTER_SKIES, _COVARIANCE_SKIES = 4, 16, 400


class StageCosts:
    def __init__(self, costs: Costs) -> None:
        self._costs, self._plan, self._config = costs, costs.plan, costs.plan.config
        self._sizes, self._rates = costs.sizes, costs.rates
        self._length, self._inputs = self._sizes.multipoles, self._config.input_length
        self._pairs, self._bins = len(self._config.pairs), len(self._config.binning)
        self._matrix_mb = matrix_megabytes(self._config)
        self._kernel_mb = 8e-6 * self._length**2 * (16 if self._config.estimator.purifies else 6)
        #: Of a job that holds a few whole maps.
        self.whole_maps_mb = self._rates.base_mb + 100e-6 * self._sizes.sphere

    def _job(self, seconds: float, megabytes: float, *, uses_kernel: bool = True) -> Cost:
        """With its start, and with the mask, which it reads or makes."""
        rates, is_kept = self._rates, self._plan.experiment.has_large_mask
        kernel = self._kernel_mb * uses_kernel
        seconds += 0 if is_kept or not uses_kernel else self._mask_seconds
        reading = rates.transfer * 1e6 * kernel * is_kept
        seconds = rates.start + reading + rates.arithmetic * seconds
        return Cost(seconds, self._costs.base_mb + kernel + megabytes)

    @property
    def _mask_seconds(self) -> float:
        config, on_mask, pure = self._config, self._costs.on_mask, self._config.estimator.purifies
        seconds = on_mask.one_by_one(Multipoles(0, 2 * self._length), 6 if pure else 1.5, 1)
        seconds += _FLOP * self._length**3 * (100 if pure else 24) + 2e-6 * self._sizes.mask
        seconds += _ENTRY * self._length**2 * (500 if pure else 60)
        if config.estimator.needs_bins:
            sphere = Effort.between(config.grid, (0, math.pi), self._sizes.sphere)
            top = self._length if pure else config.grid.band_limit + 1
            seconds += (
                2.5 * sphere.one_by_one(Multipoles(0, top), 7, 1) + 30 * _ENTRY * sphere.pixels
            )
        return seconds

    def mask(self) -> Cost:
        config = self._config
        top = self._length if config.estimator.purifies else config.grid.band_limit + 1
        of_sphere = 1e-6 * (32 * self._sizes.sphere + 32 * top**2)
        held = max(of_sphere * (2 if config.estimator.purifies else 1), 1.6 * self._kernel_mb)
        own = self._job(self._mask_seconds, held)
        return Cost(own.seconds, own.memory_mb, self._kernel_mb)

    def passes(self, count: float, thin: int = 1) -> Cost:
        """Of calling an observer so many times, on a few maps."""
        one = self._costs.call(2, thin)
        seconds = self._rates.start + count * (one.seconds - self._rates.start)
        return Cost(
            seconds, one.memory_mb + 1e-6 * (40 * self._sizes.sphere + 500 * self._sizes.mask)
        )

    def _interpolating(self, sets: int) -> float:
        """Seconds to fill in all the inputs, for so many sets of columns."""
        return self._inputs * (4e-4 + self._length * (3e-7 + 36 * sets * 1.2e-9))

    def _columns_mb(self, columns: int, pairs: int) -> float:
        """Their means and deviations."""
        return 36e-6 * self._length * pairs * columns * (8 + 4 * 16)

    def _scope(self, bands: int, spectra: Sequence[str] | None = None) -> Scope:
        return Scope.of(Layout(bands), self._bins, self._inputs, spectra or SPECTRA)

    def _skies(self, bands: int, count: int) -> Cost:
        """Of so many Gaussian skies of some bands, from their a_ℓm to their cross-spectra."""
        if self._scope(bands).is_whole:
            return self._skies_up_to(self._inputs, bands, count)
        reach, fitting = min(self._inputs, low_reach(bands)), int(1e8 / self._inputs**2)
        parts = [self._skies_up_to(reach, bands, min(count, 192))] * (
            self._config.binning.edges[0] < reach
        )
        parts += [self._skies_up_to(self._inputs, 1, max(8, min(count, fitting)))] * (
            reach < self._inputs
        )
        return Cost(sum(one.seconds for one in parts), max(one.memory_mb for one in parts))

    def _skies_up_to(self, length: int, bands: int, count: int) -> Cost:
        config, on_mask, each = self._config, self._costs.on_mask, 12e-6 * length**2
        size, every = min(count, max(24, min(64, int(270 / each / bands)))), Multipoles(0, length)
        slowness = config.estimator.slowness(config.grid, config.output_lmax)
        seconds = slowness * on_mask.seconds(every, 7 if config.estimator.purifies else 3, size)
        seconds += on_mask.seconds(every, 3, size) + each * size * (0.012 + 4e-5 * bands * size)
        held = size * (each * (2 * bands + 1) + 24e-6 * self._sizes.mask) + 60e-6 * self._inputs**2
        return Cost(seconds * bands * count / size, held + 200)

    def refine(self, columns: int) -> Cost:
        """It holds the columns of the pairs that it judges, and takes the spectra of some skies."""
        pairs = len(some_pairs(self._config.pairs))
        skies = self._skies(len(some_bands(self._config.bands)), _SCATTER_SKIES)
        seconds = 2 * skies.seconds + 3 * pairs * self._interpolating(2) + 1e-6 * self._length**2
        seconds += 150 * _ENTRY * 36 * self._length * columns * (self._pairs + 4 * pairs)
        held = self._columns_mb(columns, pairs) + 5 * self._columns_mb(1, self._pairs)
        return self._job(seconds, held + skies.memory_mb + self._matrix_mb * pairs / 3)

    def average(self, columns: Sequence[Column]) -> Cost:
        cells = sum(one.count if nested_in(one.sampling) or one.is_test else 16 for one in columns)
        entries = 36 * self._length * self._pairs * (cells + 60 * len(columns))
        held = 8 * self._columns_mb(1, self._pairs)
        return self._job(4 * _ENTRY * entries, held, uses_kernel=self._config.control_variate)

    def matrix(self, kind: str) -> Cost:
        config, columns = self._config, len(self._plan.column_sets[self._plan.set_of(kind)])
        fills_in = config.is_adaptive or kind == "interp"
        seconds, held = self._interpolating(17) * fills_in, 3 * self._columns_mb(columns, 1) + 200
        if kind == "function":
            square = 36 * self._length * self._inputs
            seconds += 60 * _FLOP * self._inputs**3 + 25 * _ENTRY * square
            held += 32e-6 * square
        elif kind != "binned":
            is_deferred = kind == "interp" and not config.estimator.needs_bins
            held += self._matrix_mb * (1.5 if is_deferred else 4.5) + self._kernel_mb / 2
            seconds += 0.03 * self._matrix_mb
        return self._job(seconds, held)

    def _reading_matrices(self, pairs: int) -> Cost:
        """One pair's at a time, with their errors."""
        kinds = [kind for kind in self._config.kinds if kind != "binned"]
        is_compact = not self._config.estimator.needs_bins and "interp" in kinds
        seconds = pairs * self._matrix_mb * (0.02 * len(kinds) + 0.02 * is_compact)
        return Cost(
            seconds, self._matrix_mb * (0.5 + 1.5 * (len({*kinds} - {"binned"}) + is_compact))
        )

    def validate(self) -> Cost:
        matrices = self._reading_matrices(self._pairs)
        tests = len(self._config.validation)
        seconds = matrices.seconds * (1 + tests / 4) + self._pairs * self._interpolating(1)
        return self._job(seconds, matrices.memory_mb + 200)

    def bandpowers(self) -> Cost:
        data, sizes = self._config.data, self._sizes
        assert data
        splits = SPLITS if data.simulate else max(map(len, data.splits.values()))
        matrices, blocks = self._reading_matrices(self._pairs), self._blocks_mb()
        slots = len(self._scope(sizes.bands, data.spectra).slots)
        windows = 36e-6 * self._pairs * self._bins * (18 * self._inputs + 56 * self._bins)
        skies = self._skies(sizes.bands, _COVARIANCE_SKIES)
        own = self._costs.analysis(sizes.bands * (splits + 1), 1)
        seconds = matrices.seconds + skies.seconds + 100 * _FLOP * slots**3 * self._bins / 2
        seconds += (3 + data.simulation_count) * own.seconds / self._rates.arithmetic
        seconds += 0.03 * windows
        maps = 60e-6 * sizes.mask * sizes.bands * splits + own.memory_mb
        left = self._plan.split_skies
        if count := sum(map(len, left.parts.values())):
            each = self._costs.analysis(count + len(left.parts), left.count)
            seconds += (each.seconds + 8 * own.seconds) / self._rates.arithmetic
            maps += each.memory_mb + 12e-6 * sizes.mask * count * (left.count + 24)
        for one in (one for one in self._config.receivers if one.reobserve_data):
            again = self._costs.call(
                len(data.splits.get(one.band, ())) * (1 + data.simulation_count)
            )
            seconds, maps = (
                seconds + again.seconds / self._rates.arithmetic,
                max(maps, again.memory_mb),
            )
        return self._job(
            seconds, matrices.memory_mb + windows + 5 * blocks + max(maps, skies.memory_mb)
        )

    def _blocks_mb(self) -> float:
        """Of one covariance."""
        assert self._config.data
        scope = self._scope(self._sizes.bands, self._config.data.spectra)
        return 8e-6 * len(scope.slots) ** 2 * self._bins * (self._bins if scope.is_whole else 2)

    def _results_mb(self) -> float:
        """Of the bandpowers, as they are read."""
        windows = 720e-6 * self._bins * self._pairs * self._inputs
        return 4 * self._blocks_mb() + windows if self._config.data else 0

    def likelihood(self) -> Cost:
        count = min(len(Layout(self._sizes.bands)) * self._bins, MOST_HANDED_ON)
        seconds = 2 + 1e-6 * count * (count + 6 * self._inputs) + 0.01 * self._results_mb()
        return self._job(seconds, self._results_mb() + 60e-6 * count**2, uses_kernel=False)

    def report(self) -> Cost:
        pairs = len(some_pairs(self._config.pairs))
        matrices, thin = (
            self._reading_matrices(pairs),
            min(self._plan.splitting.thin.values(), default=1),
        )
        is_run = any(kind.built_in for kind in self._config.observers[-1:])
        picture = self.passes(is_run, thin)
        seconds = _FIGURE * (7 * pairs + 12) + 2 * matrices.seconds + 0.05 * self._results_mb()
        held = 1.2 * matrices.memory_mb + self._results_mb() + 200 + 20e-6 * self._sizes.sphere
        own = self._job(seconds, held, uses_kernel=False)
        pictured = picture.memory_mb * is_run
        return Cost(own.seconds + picture.seconds, max(own.memory_mb, pictured + held / 2))

    def simulate_data(self) -> Cost:
        thin, receivers = min(self._plan.splitting.thin.values(), default=1), self._config.receivers
        own = self.passes(2 * len(receivers), max(1, thin // SPLITS))
        return Cost(own.seconds, own.memory_mb + 1e-4 * SPLITS * self._sizes.mask * 2)

    def split_skies(self, band: str) -> Cost:
        skies = self._plan.split_skies
        parts, maps = skies.parts[band], skies.count * len(skies.modes)
        one, start = self._costs.call(maps, parts[0].thin), self._rates.start
        size = 12e-6 * self._sizes.mask * len(parts) * skies.count
        seconds = start + len(self._config.receivers_in(band)) * (one.seconds - start)
        return Cost(seconds + 1e6 * size * self._rates.transfer, one.memory_mb + size + 600, size)

    def of(self, rule: str) -> Cost:
        """For a rule whose jobs are all alike."""
        receivers, sizes = len(self._config.receivers), self._sizes
        in_a_band = max(len(self._config.receivers_in(band)) for band in self._config.bands)
        known: dict[str, Callable[[], Cost]] = {
            "cover": lambda: self.passes(1),
            "leakage": lambda: self.passes(1),
            "check": lambda: self.passes(CHECK_MAPS / 2 + 1),
            "weigh": lambda: self._job(
                1e-6 * sizes.mask * receivers,
                # One band is worked on at a time, and the others' weights are only held.
                sizes.mask * (2e-4 * (1 + in_a_band) + 4e-5 * receivers),
                uses_kernel=False,
            ),
            "reference": lambda: self._job(self._pairs * self._matrix_mb / 3, 7 * self._matrix_mb),
        }
        return (known.get(rule) or getattr(self, rule))()

    def jobs(
        self, sets: dict[str, list[Column]], rounds: int | None = None
    ) -> list[tuple[str, Cost]]:
        """The rule and the cost of each, for these `column_sets`. A reference's are left out."""
        config, data, is_whole = self._config, self._config.data, self._plan.splitting.count == 1
        kinds = config.observers
        counts = {
            "mask": self._plan.experiment.has_large_mask,
            "cover": is_whole * sum(kind.has_coverage for kind in kinds),
            "check": config.check_observer * sum(kind.is_checked for kind in kinds),
            "weigh": is_whole,
            "validate": bool(config.validation),
            "leakage": len(kinds) * bool(data and data.template),
            "simulate_data": bool(data and data.simulate),
            "bandpowers": bool(data),
            "likelihood": bool(data),
            "report": 1,
        }
        found = [job for rule, n in counts.items() if n for job in [(rule, self.of(rule))] * n]
        bands = self._plan.split_skies.parts
        found += [("split_skies", self.split_skies(band)) for band in bands]
        found += [("average", self.average(columns)) for columns in sets.values()]
        found += [("matrix", self.matrix(kind)) for kind in config.kinds] * self._pairs
        if config.is_adaptive:
            latest = self._plan.latest()
            usual = latest.number if latest.outcome else max(_ROUNDS, latest.number + 1)
            found += [("refine", self.refine(sum(map(len, sets.values()))))] * (rounds or usual)
        return found

"""What a config asks to have simulated: its columns, and the skies that each one takes."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from modemix.config import parts
from modemix.estimate.mask import longitude_span
from modemix.experiment import inputs
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing
from modemix.experiment.split_skies import SplitSkies
from modemix.experiment.splitting import Splitting
from modemix.files.maps.weights import quantity_in_name
from modemix.planning.batches import Batch, plan_batches
from modemix.planning.design import Choices, Design
from modemix.planning.fingerprints import fingerprint
from modemix.planning.rounds import Round
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import classes_for, is_exact
from modemix.sky.skies import Draws
from modemix.spectra import LMIN, MODES, Array, Spectra
from modemix.transfer.columns.average import Estimate
from modemix.transfer.columns.column import (
    ALIASED,
    BIN,
    ELL,
    ISOTROPIC,
    TEST,
    WITHIN,
    Column,
    ColumnDraws,
    Input,
    column,
    nested_column,
)
from modemix.transfer.columns.simulate import draw_skies, mask_mean, passes, through_mask
from modemix.transfer.columns.sums import Sums

_FEWEST_SKIES = 10
# The aliased power is then known to an eighth of its scatter between skies.
_ALIASED_DRAWS = 64


def sampling_classes(experiment: Experiment) -> int | None:
    """How many classes stratified skies need on this mask. None for Gaussian skies."""
    if experiment.config.sampling == "gaussian":
        return None
    grid = experiment.config.grid
    return classes_for(min(longitude_span(mask, grid) for mask in experiment.weights))


def _each_once(sets: Iterable[list[Column]]) -> list[Column]:
    ordered = sorted(one for columns in sets for one in columns)
    return list({one.label: one for one in ordered}.values())


class Plan:
    """`contents` holds the `file_contents`, and `classes` is the `sampling_classes`."""

    def __init__(
        self,
        experiment: Experiment,
        contents: Mapping[str, str],
        classes: int | None,
        splitting: Splitting,
    ) -> None:
        self.experiment, self.config = experiment, experiment.config
        self.contents, self._classes, self.splitting = contents, classes, splitting
        #: With `precision`, gives the last round that is known. Whoever runs the rounds sets it.
        self.latest: Callable[[], Round] = lambda: self.first_round
        #: With `jobs.memory`, whether a batch's jobs stay within it. Whoever knows that sets it.
        self.fits: Callable[[Batch], bool] | None = None
        self.split_skies = SplitSkies(experiment, splitting)
        self._sets = lru_cache(1)(self._column_sets)

    def content(self, setting: Any) -> Any:
        """A file's hash, and how it is read, in place of its name. Other settings stay."""
        if isinstance(setting, parts.MapFile):
            content, reading = self.content(setting.path), setting.reading()
            return [content, reading] if reading else content
        is_name = isinstance(setting, str)
        return self.contents.get(f"file:{setting}", setting) if is_name else setting

    def mask_dependencies(self, mask: parts.OneMask) -> Any:
        """What one mask's weights depend on, besides the frame and any scan that gives its hits."""
        if isinstance(mask, str):
            return self.content(mask)
        dependencies, keys = mask.settings_without(), set(parts.Shaping.model_fields)
        patch = (
            self.content(mask) if isinstance(mask, parts.MapFile) else mask.settings_without(keys)
        )
        shaping = {key: fact for key, fact in dependencies.items() if key in keys}
        if mask.hits_file:
            shaping["hits"] = self.content(mask.hits_file)
        return [patch, shaping] if shaping else patch

    def beam_dependencies(self, receiver: parts.Receiver) -> tuple[Any, ...]:
        """What a receiver's beam depends on."""
        file = receiver.beam_file
        content = self.contents.get(f"beam:{receiver.name}", file and self.content(file.path))
        return content, receiver.fwhm, *filter(None, [receiver.band_limit])

    def weight_map_dependencies(self, receiver: parts.Receiver) -> Any:
        """What a receiver's weight map depends on, if it has one. Its name says what it holds."""
        file = receiver.weight_map
        content = self.contents.get(f"weights:{receiver.name}")
        return file and (content, file.settings_without({"path"}), quantity_in_name(file.path))

    def template_dependencies(self) -> tuple[Any, float, str | None]:
        """What the temperature template depends on."""
        assert self.config.data and self.config.data.template
        template = self.config.data.template
        file = template.file.model_copy(update={"units": None})
        return self.content(file), template.fwhm, template.file.units

    def theory_fingerprint(self, source: parts.TheoryFile) -> str:
        return fingerprint(self.content(source.path), source.settings_without({"path"}))

    @cached_property
    def test_families(self) -> dict[str, str]:
        """The family of each test spectrum, by its name."""
        tests = self.config.validation.items()
        hashes = {name: self.theory_fingerprint(one.spectrum) for name, one in tests}
        if self.config.aliasing:
            hashes = {name: fingerprint(own, "aliasing") for name, own in hashes.items()}
        return {name: f"{TEST}-{own[:8]}" for name, own in hashes.items()}

    # The columns

    def set_of(self, kind: str) -> str:
        """The set of columns that a kind of matrix is built from."""
        if self.config.is_adaptive:
            return "full" if "full" in self.config.kinds else "interp"
        return "bins" if kind in ("binned", "function") else kind

    def matrix_sets(self, design: Design | None) -> dict[str, list[Column]]:
        """The `column_sets` of the matrices: those that the config lists, or else a `design`."""
        config, thinned = self.config, bool(self.splitting.thin)
        bins = f"{BIN}-{self.theory_fingerprint(config.fiducial)[:8]}"
        ranges = {
            "bins": (bins, config.input_bins.ranges),
            "interp": (ELL, [(ell, ell + 1) for ell in config.nodes]),
            "full": (ELL, [(ell, ell + 1) for ell in range(LMIN, config.input_length)]),
        }

        def column_of(family: str, multipoles: Multipoles) -> Column:
            if design:
                return self.choices.column(multipoles, design[multipoles], family)
            if family.startswith(ALIASED):
                count = max(config.realizations, _ALIASED_DRAWS)
                return column(family, multipoles, count, None, thinned=thinned)
            return column(family, multipoles, config.realizations, self._classes, thinned=thinned)

        sets = {}
        for name in (name for name in ranges if name in map(self.set_of, config.kinds)):
            family, spans = ranges[name]
            inputs_ = self.choices.nodes_of(design) if design else (Multipoles(*s) for s in spans)
            sets[name] = [column_of(family, one) for one in inputs_]
        for low, high in self.experiment.aliased_ranges:
            for kind in (ISOTROPIC, WITHIN) if low < config.input_length else (ALIASED,):
                own = column_of(bins.replace(BIN, kind, 1), Multipoles(low, high))
                sets.setdefault(ALIASED, []).append(own)
        return sets

    @cached_property
    def tests(self) -> list[Column]:
        """One for each of `validation`."""
        sky, thinned = Multipoles(LMIN, self.experiment.sky_length), bool(self.splitting.thin)
        make = nested_column if thinned and self.config.chooses("validation") else column
        return [
            make(self.test_families[name], sky, one.skies, None, thinned=thinned)
            for name, one in self.config.validation.items()
        ]

    def _column_sets(self, latest: Round | None) -> dict[str, list[Column]]:
        sets = self.matrix_sets(latest.design if latest else None)
        return sets | ({"tests": self.tests} if self.tests else {})

    @property
    def column_sets(self) -> dict[str, list[Column]]:
        """The columns that are averaged together, as bins, interp, full, aliased and tests."""
        return self._sets(self.latest() if self.config.is_adaptive else None)

    @property
    def columns(self) -> list[Column]:
        """Every column once, with the most draws that any set wants of it."""
        return _each_once(self.column_sets.values())

    @cached_property
    def calibrating_test(self) -> tuple[str, Column] | None:
        """The name and the column of the test skies whose scatter corrects the sample variance.

        Thinned ones are not kept one by one, and a stand-in's are not the real pipeline's.
        """
        config, fiducial = self.config, self.theory_fingerprint(self.config.fiducial)
        if self.splitting.thin or config.reference:
            return None
        tests = zip(config.validation, self.tests, strict=True)
        return min(
            (test for test in tests if test[1].count >= _FEWEST_SKIES),
            key=lambda test: (
                self.theory_fingerprint(config.validation[test[0]].spectrum) != fiducial
            ),
            default=None,
        )

    @property
    def jobs(self) -> parts.Jobs:
        """The config's. If T has samples of its own, it needs maps of its own."""
        jobs = self.config.jobs
        return jobs.model_copy(update={"modes": 1}) if self.splitting.temperature_thin else jobs

    def batches_of(self, columns: list[Column], begun: Iterable[Batch]) -> list[Batch]:
        return plan_batches(columns, begun, self.jobs, self.fits)

    def maps_in(self, batches: Iterable[Batch]) -> int:
        """How many all receivers make of some batches."""
        skies = sum(batch.draws * len(batch.modes) for batch in batches)
        return skies * sum(self.splitting.count_of(one.band) for one in self.config.reobserved)

    # Rounds

    @cached_property
    def choices(self) -> Choices:
        return Choices(self.experiment, self._classes, self.splitting, self.split_skies)

    @cached_property
    def first_round(self) -> Round:
        return Round(pilot := self.choices.pilot(), self.choices.all_maps(pilot))

    @cached_property
    def _judge(self) -> Any:
        from modemix.experiment.precision import Judge

        return Judge(self.experiment)

    def round_after(self, last: Round, mean_of: Callable[[Column], Estimate]) -> Round:
        """Judge a round whose columns are simulated. `mean_of` has all pairs of bands."""
        sets = self.matrix_sets(last.design)
        aliased, (nodes,) = sets.pop(ALIASED, []), sets.values()
        found = self._judge.variances(nodes, aliased, mean_of)
        return last.following(self.config, self.choices, found)

    def batches_for(self, design: Design, begun: Iterable[Batch]) -> list[Batch]:
        """Of a design's columns, and of the test skies."""
        return self.batches_of(_each_once([*self.matrix_sets(design).values(), self.tests]), begun)

    def expected_batches(self, known: list[Batch]) -> list[Batch]:
        """With an estimate of those that later rounds will add."""
        if not self.config.is_adaptive or self.outcome:
            return known
        return self.batches_for(self.choices.expected(self.latest().design), known)

    @property
    def expected_sets(self) -> dict[str, list[Column]]:
        """The `column_sets`, likewise."""
        if not self.config.is_adaptive or self.outcome:
            return self.column_sets
        return self.column_sets | self.matrix_sets(self.choices.expected(self.latest().design))

    @property
    def outcome(self) -> dict[str, Any] | None:
        """What the last round reached, once it has been judged."""
        return self.latest().outcome if self.config.is_adaptive else None

    @property
    def shortfall(self) -> list[str]:
        """A warning, if that is not the precision."""
        return [self.outcome["warning"]] if self.outcome and self.outcome["warning"] else []

    def notes(self, pair: str, warnings: Sequence[str]) -> dict[str, Any]:
        """What joins the `info` of a pair's matrices."""
        notes: dict[str, Any] = {"warnings": [*warnings, *self.shortfall]}
        if outcome := self.outcome:
            common = {key: one for key, one in outcome.items() if key not in ("pairs", "warning")}
            notes["precision"] = common | outcome["pairs"].get(pair, {})
        return notes

    # The skies

    def _spectra(self, source: Input, length: int) -> Spectra | None:
        if source.is_test:
            name = next(n for n, family in self.test_families.items() if family == source.family)
            return self.experiment.test_spectra(name)
        is_bin = source.family.startswith((BIN, ALIASED))
        return inputs.theory(self.config.fiducial, length, "fiducial") if is_bin else None

    def draws(self, pieces: Iterable[ColumnDraws]) -> Iterator[Draws]:
        """The a_ℓm of some pieces of one batch, with the pixel window but no beam."""
        some = list(pieces)
        length = max(piece.multipoles.high for piece in some)
        averaged = self.is_averaged(some[0].family)
        window = np.ones((2, length)) if averaged else self.experiment.pixel_window(length - 1)
        return draw_skies(some, self.config.seed, window, self._spectra(some[0], length), averaged)

    def is_averaged(self, family: str) -> bool:
        """Whether its skies are true means over each pixel."""
        is_wide = family.startswith((ALIASED, TEST)) and not family.startswith(ISOTROPIC)
        return self.experiment.averages_skies and is_wide

    def sets_of(self, kind: str) -> list[str]:
        """The `column_sets` that a kind of matrix is built from: its own, and any aliased."""
        return [self.set_of(kind), *[ALIASED] * bool(self.experiment.aliased_ranges)]

    def mode_groups(self, batch: Batch) -> list[str]:
        """The modes that pass through the receivers together, when one job takes them all."""
        is_apart = self.splitting.temperature_thin and batch.modes == MODES
        return [MODES[:1], MODES[1:]] if is_apart else batch.mode_groups

    def spectra(self, batch: Batch, observing: Observing) -> Iterator[tuple[str, Sums]]:
        """The sums of a batch's skies through every receiver: a column's, for each pass."""
        for one in passes([*batch.pieces.values()]):
            yield from observing.spectra(one, [*self.draws(one.pieces)], self.mode_groups(batch))

    # The control variate

    def is_controlled(self, skies: Input | Batch) -> bool:
        """An exact column has no scatter to take off, and an aliased one no known mean."""
        can_be = not is_exact(skies.sampling) and not skies.family.startswith(ALIASED)
        return self.config.control_variate and can_be

    @cached_property
    def _mean_beam(self) -> Array:
        """The gain takes up what differs between the bands, so one set of skies serves for all."""
        experiment, lmax = self.experiment, self.config.sky_lmax
        beam = np.mean([experiment.beam(one, lmax) for one in self.config.receivers], axis=0)
        # Only isotropic skies have a known mean, so on CAR these take the pixels' mean window.
        return beam * experiment.mean_pixel_window(lmax) if self.config.grid.averaging() else beam

    def _as_stored(self, pseudo: Array) -> Array:
        """Pseudo-spectra, in the form in which the estimator leaves those of re-observed maps."""
        acts_on_maps = self.config.estimator.acts_on_maps
        return self.experiment.estimator.operator.apply(pseudo) if acts_on_maps else pseudo

    def through_mask(self, piece: ColumnDraws) -> Iterator[Sums]:
        """The sums of a piece's skies through the mask alone, a few at a time."""
        control = self.experiment.estimator.control
        for draws in self.draws([piece]):
            if draws.multipoles.high > (high := self.config.sky_lmax + 1) or draws.averaged:
                draws = draws.below(high, self.experiment.pixel_window(high - 1))
            some, grid = replace(piece, indices=draws.indices), self.config.grid
            cells, sums = through_mask(some, [draws], grid, self._mean_beam, control)
            yield cells, self._as_stored(sums)

    def mask_mean(self, source: Input) -> Array:
        """The true mean of `through_mask`, for one draw."""
        high = min(source.multipoles.high, self.config.sky_lmax + 1)
        source = replace(source, multipoles=Multipoles(source.multipoles.low, high))
        window = self.experiment.pixel_window(high - 1) * self._mean_beam[:, :high]
        kernel = self.experiment.mask_kernel
        return self._as_stored(mask_mean(source, window, self._spectra(source, high), kernel))

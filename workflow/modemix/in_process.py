"""The workflow's steps, one after another in this process, with no files between them."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from tqdm import tqdm

from modemix.experiment.bandpowers import bandpowers_of_skies
from modemix.experiment.both_orders import block_names, matrix_of
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing, Prepared
from modemix.experiment.reference import ReferenceDraws, as_reference
from modemix.experiment.splitting import Splitting, splitting_of
from modemix.planning.batches import Batch
from modemix.planning.budget import estimate_budget, matrices_megabytes
from modemix.planning.calibrate import calibrate
from modemix.planning.contents import file_contents
from modemix.planning.cost import Costs, Rates, sizes_of
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests
from modemix.planning.origins import Origins
from modemix.planning.plan import Plan, sampling_classes
from modemix.planning.preflight import preflight
from modemix.planning.reference import reference_contents
from modemix.spectra import Array
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.column import Column
from modemix.transfer.columns.sums import Sums, average_of
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.with_reference import corrected

log = logging.getLogger("modemix")
#: Work of more core-hours is better given to the workflow, which can share it out and resume it.
MOST_CORE_HOURS = 1.0


class Simulation:
    """It is planned and checked when it is made. The config's splits are not looked at."""

    def __init__(self, experiment: Experiment) -> None:
        config = self._config = experiment.config
        self._experiment, (splitting, self._cautions) = experiment, splitting_of(experiment)
        contents = file_contents(config, Digests(), with_splits=False)
        plan = self._plan = Plan(experiment, contents, sampling_classes(experiment), splitting)
        self._rounds = [plan.first_round] if config.is_adaptive else []
        plan.latest = lambda: self._rounds[-1]
        if config.jobs.memory:
            plan.fits = Costs(plan, sizes_of(plan), Rates(), in_one_step=True).fits
        self._averages, self._means = dict[str, Any](), dict[str, Estimate]()
        self._test_sums: list[Sums] = []
        if config.observer.reads_exports:
            exports = Exports(plan)
            exports.require_returned()
            Origins(exports, Digests()).require_current()
        self._reference = None
        if config.reference:
            with as_reference():
                real = splitting_of(experiment.real_pipeline)[0]
                self._reference = ReferenceDraws(experiment, splitting, real)
                reference_contents(plan, self._reference, Digests())
        self._cautions += preflight(plan, self._reference, data=False, has_jobs=False)
        for caution in self._cautions:
            log.warning("Warning: %s", caution)
        prepared = Prepared.on_demand(experiment)
        self.observing = Observing(experiment, splitting, prepared, threads=config.jobs.threads)
        #: That of the pipeline which the finished matrices describe.
        self.final_splitting: Splitting = (self._reference or plan).splitting

    def _first_check(self) -> tuple[float, float]:
        """Try a user's observer, and return the slowest receiver's seconds per call and per map."""
        config, experiment, call, per_map = self._config, self._experiment, 0.0, 0.0
        for receiver in config.receivers:
            # A missing file or function is refused before the first sky is drawn.
            (kind := config.observer_of(receiver)).files(experiment.setups(receiver)[0])
            if kind.is_checked and config.check_observer:
                checkup = experiment.first_check(receiver)
                for problem in checkup.problems:
                    log.warning("Warning, receiver %s: %s", receiver.name, problem)
                call = max(call, checkup.seconds_per_call)
                per_map = max(per_map, checkup.seconds_per_map)
        return call, per_map

    def run(
        self, *, progress: bool
    ) -> tuple[dict[str, dict[str, TransferMatrix]], tuple[str, Array] | None]:
        """The matrices, and the name and bandpowers of any `calibrating_test` skies."""
        config, plan, reference = self._config, self._plan, self._reference
        checkups = [*map(reference.first_check, reference.checked_receivers)] if reference else []
        test = plan.calibrating_test
        batches = self._batches([])
        if advice := _too_large(plan, plan.expected_batches(batches), *self._first_check()):
            warnings.warn(advice, stacklevel=4)
        with tqdm(total=0, desc="Re-observing", unit=" maps", disable=not progress) as bar:
            self._observe(batches, bar)
            while config.is_adaptive and not self._rounds[-1].outcome:
                self._rounds.append(plan.round_after(self._rounds[-1], self._mean))
                done, batches = batches, self._batches(batches)
                self._observe([batch for batch in batches if batch not in done], bar)
            for text in plan.shortfall:
                log.warning("Warning: %s", text)
            bar.set_description("Building the matrices")

            @cache
            def build(pair: str, kind: str) -> TransferMatrix:
                sets = [plan.column_sets[name] for name in plan.sets_of(kind)]
                names = block_names(config.pairs, ordered := plan.splitting.ordered)

                def means(name: str) -> Iterator[Estimate]:
                    index = names.index(name)
                    return (stack([self._mean(one)[index] for one in own]) for own in sets)

                notes = plan.notes(pair, self._cautions)
                return matrix_of(self._experiment, ordered, pair, kind, sets[0], means, **notes)

            matrices = {
                pair: {kind: build(pair, kind) for kind in config.kinds} for pair in config.pairs
            }
            if reference:
                bar.set_description("Correcting them with the reference")
                problems = [text for one in checkups if one for text in one.problems]
                matrices = _corrected(reference, build, problems)
            bar.set_description("Done")
        return matrices, test and (
            test[0],
            bandpowers_of_skies(self._experiment, test[1], self._test_sums),
        )

    def _batches(self, done: list[Batch]) -> list[Batch]:
        """Of the test skies, only those that calibrate the sample variance are needed."""
        plan, test = self._plan, self._plan.calibrating_test
        columns = [one for one in plan.columns if not one.is_test] + ([test[1]] if test else [])
        return plan.batches_of(columns, done)

    def _mean(self, column: Column) -> Estimate:
        return self._means[column.label]

    def _observe(self, batches: list[Batch], bar: tqdm) -> None:
        """Add some batches to the columns' means, and to the sums of the test skies."""
        plan, averages = self._plan, self._averages
        bar.total = (bar.total or 0) + plan.maps_in(batches)
        wanted = {one.label: one for one in plan.columns if not one.is_test}
        # A column's batches follow one another, so that few averages are open at a time.
        for batch in sorted(batches, key=lambda batch: (batch.family, batch.members, batch.start)):
            pieces = {label: one for label, one in batch.pieces.items() if label in wanted}
            for label in pieces:
                averages.setdefault(label, average_of(wanted[label])).column = wanted[label]
            for label, sums in plan.spectra(batch, self.observing):
                if label in pieces:
                    averages[label].add(*sums)
                else:
                    self._test_sums.append(sums)
                bar.update(plan.maps_in([batch]) * int(sums[0][:, 2].sum()) // batch.draws)
            for label, piece in pieces.items():
                for sums in plan.through_mask(piece) if plan.is_controlled(piece) else ():
                    averages[label].add(*sums, mask_alone=True)
                if averages[label].is_complete:
                    # A later round may add to it.
                    average = averages[label] if self._config.is_adaptive else averages.pop(label)
                    self._means[label] = average.result(plan.mask_mean)


def _corrected(
    draws: ReferenceDraws, build: Callable[[str, str], TransferMatrix], problems: list[str]
) -> dict[str, dict[str, TransferMatrix]]:
    spectra = np.concatenate([draws.spectra(some, draws.real_map) for some in draws.groups])
    comparisons, doubts = draws.correction(spectra, build, problems)
    matrices: dict[str, dict[str, TransferMatrix]] = {}
    for pair, comparison in comparisons.items():
        own, binned = matrices.setdefault(pair, {}), partial(build, pair, "binned")
        for kind in draws.config.kinds:
            own[kind] = corrected(build(pair, kind), comparison, binned, doubts)
            own[f"uncorrected/{kind}"] = build(pair, kind)
    return matrices


def _too_large(plan: Plan, batches: list[Batch], call: float, per_map: float) -> str | None:
    """A warning, if this is a cluster's job."""
    sizes = sizes_of(plan)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e6
    # The rates of a slow machine clear most configs, and spare them the calibration.
    for rates in Rates, partial(calibrate, plan):
        own = replace(rates(), start=0, transfer=0, observer_call=call, observer_map=per_map)
        budget = estimate_budget(plan, batches, sizes, own)
        needed = budget.peak_memory_mb + matrices_megabytes(plan.config)
        if budget.core_hours <= MOST_CORE_HOURS and needed <= memory:
            return None
    return (
        f"This config is a cluster's job: about {budget.core_hours:,.1f} core-hours and "
        f"{needed / 1e3:,.1f} GB, for {budget.maps:,} maps. measure() goes on in this one process, "
        "and keeps nothing if it is stopped. The Snakemake workflow shares the work out, and can "
        "resume it: see `modemix init` and `modemix plan`."
    )

"""The workflow's steps, one after another in this process, with no files between them."""

import logging
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from tqdm import tqdm

from modemix.experiment.bandpowers import bandpowers_of_skies
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing, Prepared
from modemix.experiment.reference import ReferenceDraws, as_reference
from modemix.experiment.splitting import Splitting, splitting_of
from modemix.planning.batches import Batch, plan_batches
from modemix.planning.budget import estimate_budget, matrices_megabytes
from modemix.planning.calibrate import calibrate
from modemix.planning.contents import file_contents
from modemix.planning.cost import Rates, sizes_of
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests
from modemix.planning.origins import Origins
from modemix.planning.plan import Plan, sampling_classes
from modemix.planning.preflight import preflight
from modemix.planning.reference import reference_contents
from modemix.spectra import Array
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.sums import ColumnAverage, Sums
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
        self._cautions += preflight(plan, self._reference, data=False)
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
            config.observer.files(experiment.setups(receiver)[0])
            if config.observer.is_checked and config.check_observer:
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
        columns = [one for one in plan.columns if not one.is_test] + ([test[1]] if test else [])
        batches = plan_batches(columns, [], config.jobs)
        if advice := _too_large(plan, batches, *self._first_check()):
            warnings.warn(advice, stacklevel=4)
        per_sky = len(config.receivers) * plan.splitting.count
        total = per_sky * sum(batch.draws * len(batch.modes) for batch in batches)
        with tqdm(total=total, desc="Re-observing", unit=" maps", disable=not progress) as bar:
            means, test_sums = self._observe(batches, lambda skies: bar.update(per_sky * skies))
            bar.set_description("Building the matrices")

            @cache
            def build(pair: str, kind: str) -> TransferMatrix:
                sets = [plan.column_sets[name] for name in plan.sets_of(kind)]
                index = list(config.pairs).index(pair)
                found = (stack([means[one.label][index] for one in own]) for own in sets)
                return self._experiment.build_matrix(
                    pair, kind, sets[0], *found, warnings=self._cautions
                )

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
            bandpowers_of_skies(self._experiment, test[1], test_sums),
        )

    def _observe(
        self, batches: list[Batch], advance: Callable[[int], object]
    ) -> tuple[dict[str, Estimate], list[Sums]]:
        """Each column's mean spectra by its label, and the sums of the test skies."""
        plan, means, test_sums = self._plan, {}, list[Sums]()
        averages = {one.label: ColumnAverage(one) for one in plan.columns if not one.is_test}
        # A column's batches follow one another, so that few averages are open at a time.
        for batch in sorted(batches, key=lambda batch: (batch.family, batch.members, batch.start)):
            for label, sums in plan.spectra(batch, self.observing):
                if label in averages:
                    averages[label].add(*sums)
                else:
                    test_sums.append(sums)
                advance(len(batch.modes) * int(sums[0][:, 2].sum()))
            for label, piece in batch.pieces.items():
                if label in averages:
                    for sums in plan.through_mask(piece) if plan.is_controlled(piece) else ():
                        averages[label].add(*sums, mask_alone=True)
                    if averages[label].is_complete:
                        means[label] = averages.pop(label).result(plan.mask_mean)
        return means, test_sums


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
        needed = budget.peak_memory_mb + matrices_megabytes(plan.config, sizes)
        if budget.core_hours <= MOST_CORE_HOURS and needed <= memory:
            return None
    return (
        f"This config is a cluster's job: about {budget.core_hours:,.1f} core-hours and "
        f"{needed / 1e3:,.1f} GB, for {budget.maps:,} maps. measure() goes on in this one process, "
        "and keeps nothing if it is stopped. The Snakemake workflow shares the work out, and can "
        "resume it: see `modemix init` and `modemix plan`."
    )

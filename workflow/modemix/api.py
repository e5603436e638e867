"""`modemix.measure`: transfer matrices in one process, with no workflow and no files."""

import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from modemix.config import Config, parse_config
from modemix.errors import InputError
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing, divide
from modemix.experiment.reference import ReferenceDraws, as_reference
from modemix.files.settings import read_settings
from modemix.observe.function import PythonKind
from modemix.planning.batches import Batch, plan_batches
from modemix.planning.budget import estimate_budget, matrices_megabytes
from modemix.planning.calibrate import calibrate
from modemix.planning.contents import file_contents
from modemix.planning.cost import Rates, sizes_of
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests
from modemix.planning.origins import Origins
from modemix.planning.plan import Plan, column_set_of, sampling_classes
from modemix.planning.preflight import preflight
from modemix.planning.reference import reference_contents, reference_warnings
from modemix.settings import Section
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.columns.simulate import steps
from modemix.transfer.columns.sums import ColumnAverage
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.reference import trust
from modemix.transfer.reference.apply import corrected

log = logging.getLogger("modemix")
#: Work of more core-hours is better given to the workflow, which can share it out and resume it.
MOST_CORE_HOURS = 1.0


def measure(
    config: Mapping[str, Any] | Config | str | os.PathLike[str],
    observer: Callable[..., Any] | None = None,
    *,
    progress: bool = True,
) -> dict[str, dict[str, TransferMatrix]]:
    """Measure transfer matrices by simulation, in memory, with no Snakemake and no results folder.

    The matrices are those that the workflow builds from the same config. The memory needed is
    that of one batch of maps, whose size the key `jobs` sets, plus the matrices.

    Parameters
    ----------
    config
        The settings, as a dict or as the path of a YAML or JSON file. Every key has a default.
        `validation` and `data` are passed over: only the workflow makes test skies and bandpowers.
    observer
        Your pipeline, in place of the config's `observer`. It is called as
        `observer(maps, receiver)`, with float64 skies of shape (n, 3, npix) in μK and the
        receiver's name, and returns the maps that the experiment makes of them, in the same shape.
        Maps are I, Q and U, in RING order and the COSMO convention. With a CAR `geometry`, their
        shape is (n, 3, ny, nx). If the config has
        `observer: {splits: [...]}`, each split's name is given as a third argument.
    progress
        Whether to show a progress bar.

    Returns
    -------
    dict
        A `TransferMatrix` for each pair of bands and each kind in `matrices`, as in
        `result["150x150"]["interp"]`. With a `reference` these are corrected, and the stand-in's
        own are under names such as "uncorrected/interp".

    Raises
    ------
    InputError
        If a setting or a file cannot be used, or if the observer fails its first check.

    Warns
    -----
    UserWarning
        With the estimated cost, if that is over one core-hour or over this machine's memory.
    """
    experiment = Experiment(_settings(config, observer), Path(tempfile.gettempdir()))
    settings = experiment.config
    splitting, cautions = divide(experiment)
    contents = file_contents(settings, Digests())
    plan = Plan(experiment, contents, sampling_classes(experiment), splitting)
    cautions += preflight(experiment, splitting)
    if settings.observer.reads_exports:
        exports = Exports(plan)
        exports.require_returned()
        Origins(exports, Digests()).require_current()
        cautions += exports.compare_with_skies() if settings.check_observer else []
    reference = _reference(plan) if settings.reference else None
    for caution in cautions:
        log.warning("Warning: %s", caution)
    batches = plan_batches(plan.columns, [], settings.jobs)
    if advice := _too_large(plan, batches, *_first_check(experiment)):
        warnings.warn(advice, stacklevel=2)

    maps = (
        len(settings.receivers)
        * splitting.count
        * sum(batch.draws * len(batch.modes) for batch in batches)
    )
    with tqdm(total=maps, desc="Re-observing", unit=" maps", disable=not progress) as bar:
        means = _column_means(plan, batches, bar.update)
        bar.set_description("Building the matrices")

        @cache
        def build(pair: str, kind: str) -> TransferMatrix:
            columns, index = plan.column_sets[column_set_of(kind)], list(settings.pairs).index(pair)
            found = stack([means[column.label][index] for column in columns])
            return experiment.build_matrix(pair, kind, columns, found, warnings=cautions)

        matrices = {
            pair: {kind: build(pair, kind) for kind in settings.kinds} for pair in settings.pairs
        }
        if reference:
            bar.set_description("Correcting them with the reference")
            matrices = _corrected(reference, build)
        bar.set_description("Done")
    return matrices


def _reference(plan: Plan) -> ReferenceDraws:
    """The reference's draws, once its files or its pipeline have passed their checks."""
    config, real = plan.config, plan.experiment.real_pipeline
    with as_reference():
        draws = ReferenceDraws(plan.experiment, plan.splitting, divide(real)[0])
        reference_contents(plan, draws, Digests())
        reference_warnings(draws)
        if config.check_observer and real.config.observer.reads_exports:
            draws.require_matching_files()
        elif config.check_observer and real.config.observer.is_checked:
            checkup = real.check(config.receivers[0])
            checkup.require_passed(config.receivers[0].name)
            for problem in checkup.problems:
                log.warning("Warning, reference: %s", problem)
    return draws


def _corrected(
    draws: ReferenceDraws, build: Callable[[str, str], TransferMatrix]
) -> dict[str, dict[str, TransferMatrix]]:
    spectra = np.concatenate([draws.spectra(some, draws.real_map) for some in draws.groups])
    comparisons, matrices = (
        draws.comparisons(spectra, build),
        dict[str, dict[str, TransferMatrix]](),
    )
    doubts = [*trust.cautions(comparisons, draws.settings.first or 0)]
    for doubt in doubts:
        log.warning("Warning: %s", doubt)
    for pair, comparison in comparisons.items():
        own, binned = matrices.setdefault(pair, {}), partial(build, pair, "binned")
        for kind in draws.config.kinds:
            own[kind] = corrected(build(pair, kind), comparison, binned, doubts)
            own[f"uncorrected/{kind}"] = build(pair, kind)
    return matrices


def _plain(value: Any) -> Any:
    """A notebook's paths, arrays and ranges, as a config file would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _settings(config: Any, observer: Any) -> Config:
    source = "config"
    if isinstance(config, str | os.PathLike):
        source = str(Path(config).expanduser())
        config = read_settings(source)
    if not isinstance(config, Mapping | Config):
        raise InputError(f"config: it is a {type(config).__name__}. Give a dict, or a file's path.")
    changes: dict[str, Any] = {"validation": {}, "data": None}
    if observer is not None:
        if not callable(observer):
            raise InputError(
                f"observer: it is a {type(observer).__name__}. Give a function of (maps, "
                "receiver), or describe the observer in the config."
            )
        changes["observer"] = PythonKind.calling(observer, _splits_of(config))
    given = {key: value for key, value in dict(config).items() if str(key).lower() not in changes}
    return parse_config(_plain(given) | changes, source)


def _splits_of(config: Any) -> Any:
    """The `splits` that the config's observer names. Those of a timestream are not a function's."""
    settings = {str(key).lower(): value for key, value in dict(config).items()}.get("observer")
    splits = (
        _plain(dict(settings).get("splits")) if isinstance(settings, Mapping | Section) else None
    )
    return None if isinstance(splits, bool | str) else splits


def _first_check(experiment: Experiment) -> tuple[float, float]:
    """Try a user's observer, and return the slowest receiver's seconds per call and per map."""
    config, call, per_map = experiment.config, 0.0, 0.0
    for receiver in config.receivers:
        if not (config.observer.is_checked and config.check_observer):
            # A missing file or function is still refused before the first sky is drawn.
            config.observer.files(experiment.setups(receiver)[0])
            continue
        checkup = experiment.check(receiver)
        checkup.require_passed(receiver.name)
        for problem in checkup.problems:
            log.warning("Warning, receiver %s: %s", receiver.name, problem)
        call, per_map = max(call, checkup.seconds_per_call), max(per_map, checkup.seconds_per_map)
    return call, per_map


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


def _column_means(
    plan: Plan, batches: list[Batch], advance: Callable[[int], object]
) -> dict[str, Estimate]:
    """Each column's mean spectra, by its label."""
    experiment, config = plan.experiment, plan.config
    observing = Observing(experiment, plan.splitting, threads=config.jobs.threads)
    coverage_of = cache(experiment.coverage)
    weights_of = cache(partial(experiment.coadd_weights, coverage_of))
    maps_per_sky = len(config.receivers) * plan.splitting.count
    averages, means = {column.label: ColumnAverage(column) for column in plan.columns}, {}
    # A column's batches follow one another, so that few averages are open at a time.
    for batch in sorted(batches, key=lambda batch: (batch.family, batch.members, batch.start)):
        for step in steps(list(batch.pieces.values())):
            draws = list(plan.draws(step.pieces))
            for label, sums in observing.spectra(
                step, draws, batch.mode_groups, coverage_of, weights_of
            ):
                averages[label].add(*sums)
            advance(maps_per_sky * len(batch.modes) * sum(len(part.indices) for part in draws))
        for label, piece in batch.pieces.items():
            for sums in plan.through_mask(piece) if plan.is_controlled(piece.sampling) else ():
                averages[label].add(*sums, mask_alone=True)
            if averages[label].is_complete:
                means[label] = averages.pop(label).result(plan.mask_mean)
    return means

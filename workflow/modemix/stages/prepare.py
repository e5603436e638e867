"""Before any job: hash the input files, find the finished work, and plan the rest."""

import logging
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from itertools import chain
from pathlib import Path

from modemix.config import Config
from modemix.experiment.outside import with_band_limits
from modemix.experiment.reference import as_reference
from modemix.experiment.splitting import splitting_of
from modemix.files.notes import assumptions, collected
from modemix.planning.batches import Batch, require_few_jobs
from modemix.planning.budget import jobs_of_run, require_memory
from modemix.planning.contents import file_contents
from modemix.planning.cost import sizes_of
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests, fingerprint
from modemix.planning.plan import sampling_classes
from modemix.planning.preflight import footprints_differ, preflight
from modemix.planning.progress import announced
from modemix.planning.reference import reference_contents
from modemix.runner.context import Context, Snapshot
from modemix.runner.history import made_from, origins_of
from modemix.runner.store import fault, set_aside
from modemix.stages.run import Run, last_run
from modemix.transfer.columns.column import BIN, TEST

log = logging.getLogger("modemix")
_WITHOUT_ORDERS = (
    "both_orders: the finished work in this folder has only the mean of E₁B₂ and B₁E₂, and is "
    "kept. Set both_orders: true to have it done again, or false to leave out this warning."
)
_WITHOUT_SPLIT_SKIES = (
    "data.split_skies: an earlier release began this folder, so no new skies pass through the "
    "splits, and what their unlike filtering leaves stays in the null tests and the noise. Set "
    "split_skies: 64 to have it taken off, or 0 to leave out this warning."
)


def _begun(run: Run) -> list[Batch]:
    """Batches with finished spectra first, then those with some maps."""
    reobserve = run.reobserve
    files = [run.spectra.output(""), *map(reobserve.kept_file, run.config.receivers)]
    files += [reobserve.output(tag, "", "") for tag in reobserve.tags]
    paths = [path for file in files for path in sorted(file.parent.glob("[a-z]*.npz"))]
    names = [path.name.removesuffix(".npz").rstrip("TEBS").rstrip(".") for path in paths]
    return [Batch.named(name) for name in dict.fromkeys(names) if Batch.is_name(name)]


def _classes(run: Run, previous: Run | None) -> int | None:
    classes = sampling_classes(run.experiment)
    # A new mask must not redraw skies whose maps were kept.
    kept = any(run.reobserve.kept_file(one).parent.is_dir() for one in run.config.receivers)
    return (classes and kept and previous and previous.snapshot.classes) or classes


def _chosen_before(run: Run, previous: Run | None) -> Mapping[str, int] | None:
    """What `thin: auto` came to for the finished work in this folder, if scan and mask are as then.

    Another release may choose otherwise, and would then not find that work.
    """
    if not previous or getattr(run.config.observer, "thin", None) != "auto":
        return None

    def seen(one: Run) -> list[object]:
        config, prints = one.config, one.context.fingerprints
        observers = [(prints.observer(own), own.band, own.weight) for own in config.receivers]
        return [config.observer, config.is_adaptive, observers, prints.mask]

    is_same = seen(run) == seen(previous) and observed_draws(previous)
    return previous.plan.splitting.thin if is_same else None


def _keep_finished_work(so_far: Callable[[], Run], previous: Run | None) -> None:
    """Leave out of the snapshot what finished spectra lack, unless the config asks for it."""
    run = so_far()
    config, snapshot, splitting = run.config, run.snapshot, run.plan.splitting

    def has_spectra() -> bool:
        return any(so_far().spectra.output("").parent.glob("[a-z]*.npz"))

    if splitting.ordered and config.both_orders == "auto":
        snapshot.splitting["ordered"] = []
        if has_spectra():
            snapshot.warnings.append(_WITHOUT_ORDERS)
        else:
            snapshot.splitting["ordered"] = splitting.ordered
    if previous and not previous.plan.splitting.has_split_skies and has_spectra():
        snapshot.splitting["has_split_skies"] = False
        if [*run.split_skies.jobs()] and config.data and config.data.split_skies is None:
            snapshot.warnings.append(_WITHOUT_SPLIT_SKIES)


def plan_run(config: Config, *, returned_maps: bool = True) -> Run:
    """The run that `config` asks for, given what its results folder holds. Writes nothing.

    `returned_maps` requires the `maps` observer's files, and makes them part of the fingerprints.
    """
    config = with_band_limits(config)
    previous, snapshot = last_run(config.results), Snapshot()
    digests, contents = Digests(previous.snapshot.files if previous else None), snapshot.contents
    experiment = Context(config, snapshot).experiment
    adopted = snapshot.adopted = dict((previous and previous.snapshot.adopted) or {})

    def content_of(paths: Iterable[str | Path]) -> str:
        return fingerprint([digests.of(path) for path in paths])

    def so_far() -> Run:
        """Stages remember their fingerprints, so a run is made anew when the snapshot grows."""
        return Run(Context(config, snapshot, experiment))

    with announced("Reading the input files"):
        contents.update(file_contents(config, digests))
    for receiver in config.receivers:
        setups, key = experiment.setups(receiver), f"observer:{receiver.name}"
        kind = config.observer_of(receiver)
        contents[key] = direct = content_of(chain(*map(kind.files, setups)))
        if indirect := [*chain(*map(kind.indirect_files, setups))]:
            whole = fingerprint(direct, content_of(indirect))
            if direct not in adopted.values() and made_from(config, key, direct, indirect):
                adopted[whole] = direct
            contents[key] = adopted.get(whole, whole)
    if files := config.estimator.files():
        contents["estimator"] = content_of(files)
    if config.uses_observer_hits and experiment.hits_are_by_sweep:
        contents["hits"] = "by sweep"
    snapshot.files = dict(digests.used)
    with announced("Making the mask"):
        snapshot.classes = _classes(so_far(), previous)
        _ = experiment.pixels
    with announced("Finding how thin the samples of the scan can be"):
        splitting, snapshot.warnings = splitting_of(experiment, _chosen_before(so_far(), previous))
    snapshot.splitting = asdict(splitting)
    plan = so_far().plan
    require_few_jobs(plan.columns, plan.jobs, max(1, len(config.reobserved)))
    if footprints_differ(experiment):
        contents["footprints"] = "unequal"
    if config.observer.reads_exports and returned_maps:
        exports = Exports(so_far().plan)
        exports.require_returned()
        origins_of(exports, digests).require_current()
        for receiver in config.usual_receivers:
            contents[f"observer:{receiver.name}"] = content_of(exports.returned(receiver))
    _keep_finished_work(so_far, previous)
    if config.reference:
        with as_reference():
            snapshot.reference_splitting = asdict(splitting_of(experiment.real_pipeline)[0])
        run, before = so_far(), set(digests.used)
        contents |= reference_contents(
            run.plan, run.reference_draws, digests, returned_maps=returned_maps
        )
        snapshot.files |= {
            name: known for name, known in digests.used.items() if name not in before
        }
    if config.jobs.memory:
        snapshot.sizes = asdict(sizes_of(plan))
    run = so_far()
    batches = run.plan.batches_of(run.plan.columns, begun := _begun(run))
    known = batches + begun * config.is_adaptive
    snapshot.batches = [*dict.fromkeys(batch.name for batch in known)]
    if config.jobs.receivers == "all" and not config.keeps_maps:
        # Maps that single receivers have made already are not made again.
        waiting = (batch for batch in batches if not run.spectra.is_done(batch.name))
        snapshot.in_one_step = not any(
            path.exists() for one in waiting for path in run.reobserve.files(one)
        )
    return so_far()


def checked_run(config: Config, *, returned_maps: bool = True) -> Run:
    """Plan a run, and refuse it if it cannot work."""
    with collected() as notes:
        run = _checked(plan_run(config, returned_maps=returned_maps), returned_maps)
    run.snapshot.assumptions = assumptions(notes)
    return run


def _checked(run: Run, returned_maps: bool) -> Run:
    config = run.config
    reference, spectra = run.reference_draws if config.reference else None, run.reference_spectra
    # Reference maps whose spectra are taken have been through their check already.
    is_new = not all(spectra.is_done(*job) for job in spectra.jobs())
    run.snapshot.warnings += preflight(
        run.plan, reference, returned_maps=returned_maps, reference_maps=is_new
    )
    run.snapshot.sizes = run.snapshot.sizes or asdict(sizes_of(run.plan))
    if config.jobs.memory:
        batches = run.plan.expected_batches(run.batches)
        waiting = [batch for batch in batches if not run.spectra.is_done(batch.name)]
        require_memory(jobs_of_run(run.context.costs, waiting), config)
    return run


def warnings_for(run: Run) -> list[str]:
    return [
        *(f"Warning: {text}" for text in run.snapshot.warnings),
        *filter(None, [discarded_work(run)]),
    ]


def refuse_damaged(run: Run, *, act: bool) -> None:
    """Name the intermediates that are cut short or foreign, and if `act`, set them aside."""
    for path in run.intermediates():
        if path.exists() and (problem := fault(path)):
            log.warning("%s It is not used, and is made again if needed.", problem)
            if act:
                set_aside(path)
    if act:
        # Or they would be read as the means of an earlier round's columns.
        for path in run.average.without_their_rounds():
            set_aside(path)


def observed_draws(run: Run) -> set[tuple[str, str, int]]:
    """The (receiver, column, draw) whose re-observation is finished and of use to `run`."""
    counts, done = {one.label: one.count for one in run.plan.columns}, set()
    # Any later round, or a finer precision, may want the draws that an earlier run has finished.
    fixed = (BIN,) if run.config.chooses("validation") else (BIN, TEST)
    for batch in {*run.batches, *run.context.planned}:
        if run.config.is_adaptive and not batch.family.startswith(fixed):
            counts |= dict.fromkeys(batch.pieces, sys.maxsize)
        for tag, one in run.reobserve.tags.items():
            if all(run.reobserve.is_done(tag, batch.name, modes) for modes in batch.mode_groups):
                for label, piece in batch.pieces.items():
                    done |= {
                        (one.name, label, i) for i in piece.indices if i < counts.get(label, 0)
                    }
    maps = run.reference_maps
    for tag, one in maps.tags.items():
        found = maps.output(tag, "").parent.glob("[0-9]*.npz")
        done |= {(one.name, tag, int(path.stem)) for path in found if path.stem.isdecimal()}
    return done


def discarded_work(run: Run) -> str | None:
    """A warning, if this config cannot use re-observation that the last run finished."""
    previous = last_run(run.config.results)
    # Returned maps are the user's own files, and are only read again.
    if previous is None or run.config.observer.reads_exports:
        return None
    if (previous.config, previous.snapshot.contents) == (run.config, run.snapshot.contents):
        return None
    lost = observed_draws(previous) - observed_draws(run)
    old, new = previous.config.model_dump(), run.config.model_dump()
    changed = [key for key in new if old[key] != new[key]] + [
        f"the content of {name}"
        for name, known in run.snapshot.files.items()
        if previous.snapshot.files.get(name, known)[3] != known[3]
    ]
    if not lost:
        return None
    lines = [
        "!" * 78,
        f"WARNING: this run DISCARDS FINISHED RE-OBSERVATION: {len(lost):,} draws, all receivers.",
        f"Changed since the last run: {', '.join(changed) or 'the version of modemix'}.",
        "The old work stays on disk until `modemix clean`, so undoing the change brings it back.",
        "!" * 78,
    ]
    return "\n".join(lines)

"""Before any job: hash the input files, find the finished work, and plan the rest."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from modemix.config import Config, parts
from modemix.config.experiment import Experiment, for_receiver
from modemix.errors import InputError
from modemix.planning.batches import Batch, plan_batches
from modemix.planning.cost import sizes_of
from modemix.stages.fingerprints import Digests, fingerprint
from modemix.stages.run import Run, Snapshot
from modemix.stages.store import fault, set_aside

log = logging.getLogger("modemix")


def last_run(results: str | Path) -> Run | None:
    """The run that last started jobs in a results folder."""
    for path in sorted((Path(results) / "work" / "runs").glob("[0-9]*.json"), reverse=True):
        try:
            run = Run.load(path)
        except (ValueError, KeyError, TypeError):
            log.warning("%s: cannot be read, and is passed over.", path)
            continue
        # The folder may have been moved since.
        return Run(run.config.model_copy(update={"results": str(results)}), run.snapshot)
    return None


def _config_files(experiment: Experiment) -> Iterator[str]:
    config, data = experiment.config, experiment.config.data
    theories = [config.fiducial, *(test.spectrum for test in config.validation.values())]
    theories += [data.simulate.sky] if data and data.simulate else []
    yield from (one.path for one in theories if one.path not in parts.BUILT_IN_SPECTRA)
    yield from (mask for mask in config.masks if isinstance(mask, str) and mask != "full_sky")
    yield from (receiver.beam for receiver in config.receivers if receiver.beam)
    if data:
        yield from (path for paths in data.splits.values() for path in paths)
        yield from [data.template.map] if data.template else []


def _observer_files(experiment: Experiment, receiver: parts.Receiver) -> list[Any]:
    settings = experiment.config.observer
    if settings.kind == "timestream":
        return [for_receiver(settings.pointing, receiver)] if settings.pointing else []
    own = getattr(experiment.observer(receiver), "files", [])
    return [*own, *getattr(settings, "depends", [])]


def _begun(run: Run) -> list[Batch]:
    """Batches with finished spectra first, then those with some maps."""
    folders = [run.spectra("").parent]
    folders += [
        run.work / name / tag for name in ("kept", run.maps_folder) for tag in run.tags[name]
    ]
    paths = [path for folder in folders for path in sorted(folder.glob("[a-z]*.npz"))]
    names = [path.name.removesuffix(".npz").rstrip("TEBS").rstrip(".") for path in paths]
    return [Batch.named(name) for name in dict.fromkeys(names) if Batch.is_name(name)]


def _classes(run: Run, previous: Run | None) -> int | None:
    if run.config.sampling == "gaussian":
        return None
    # A new mask must not redraw skies whose maps were kept.
    kept = any((run.work / "kept" / tag).is_dir() for tag in run.tags["kept"])
    if kept and previous and previous.snapshot.classes:
        return previous.snapshot.classes
    from modemix.estimate.mask import longitude_span
    from modemix.sky.sampling import classes_for

    return classes_for(min(map(longitude_span, run.experiment.weights)))


def plan_run(config: Config, *, returned_maps: bool = True) -> Run:
    """The run that `config` asks for, given what its results folder holds. Writes nothing.

    `returned_maps` requires the `maps` observer's files, and makes them part of the fingerprints.
    """
    previous = last_run(config.results)
    digests = Digests(previous.snapshot.files if previous else None)
    run = Run(config, Snapshot())
    experiment, snapshot = run.experiment, run.snapshot
    snapshot.contents.update(
        {f"file:{path}": digests.of(path) for path in _config_files(experiment)}
    )
    for receiver in config.receivers:
        files = [digests.of(path) for path in _observer_files(experiment, receiver)]
        snapshot.contents[f"observer:{receiver.name}"] = fingerprint(files)
    if spice := experiment.spice:
        snapshot.contents["estimator"] = fingerprint([digests.of(path) for path in spice.files])
    snapshot.files = dict(digests.used)
    snapshot.classes = _classes(run, previous)
    if config.observer.kind == "maps" and returned_maps:
        snapshot.contents.update(_returned_contents(run, digests))
        run = Run(config, snapshot)
        run.experiment = experiment
    snapshot.batches = [batch.name for batch in plan_batches(run.columns, _begun(run), config.jobs)]
    return run


def checked_run(config: Config, *, returned_maps: bool = True) -> Run:
    """Plan a run, and refuse it if it cannot work."""
    from modemix.planning.preflight import preflight

    run = plan_run(config, returned_maps=returned_maps)
    run.snapshot.warnings = preflight(run.experiment)
    run.snapshot.sizes = asdict(sizes_of(run.experiment))
    return run


def warnings_for(run: Run) -> list[str]:
    return [
        *(f"Warning: {text}" for text in run.snapshot.warnings),
        *filter(None, [discarded_work(run)]),
    ]


def _returned_contents(run: Run, digests: Digests) -> dict[str, str]:
    from modemix.stages.export import sky_names

    names, contents = sky_names(run), {}
    observers = {one.name: run.experiment.observer(one) for one in run.config.receivers}
    missing = [path for observer in observers.values() for path in observer.missing(names)]
    if missing:
        listed = "".join(f"\n  {path}" for path in missing[:10]) + "\n  …" * (len(missing) > 10)
        raise InputError(
            f"observer.template: {len(missing)} of {len(names) * len(observers)} re-observed maps "
            f"are missing. `modemix export` writes the skies to re-observe, and lists every "
            f"missing map in {run.results / 'export' / 'missing.txt'}:{listed}"
        )
    for name, observer in observers.items():
        contents[f"observer:{name}"] = fingerprint(
            [digests.of(observer.path(sky)) for sky in names]
        )
    return contents


def intermediates(run: Run) -> Iterator[Path]:
    """Every file under `work` that this run makes or may read."""
    for batch in run.batches:
        yield from (run.skies(batch.name), run.spectra(batch.name))
        for receiver in run.config.receivers:
            yield from (
                run.maps_to_read(receiver, batch.name, modes) for modes in batch.mode_groups
            )
    yield from map(run.coverage, run.tags["coverage"])
    yield from map(run.check, run.tags["checks"])
    yield from map(run.leakage, run.tags["leakage"])
    yield from map(run.average, run.gathers)
    yield run.shares
    if run.config.data:
        yield run.simulated_splits


def refuse_damaged(run: Run, *, act: bool) -> None:
    """Name the intermediates that are cut short or foreign, and if `act`, set them aside."""
    for path in intermediates(run):
        if path.exists() and (problem := fault(path)):
            log.warning("%s It is not used, and is made again if needed.", problem)
            if act:
                set_aside(path)


def observed_draws(run: Run) -> set[tuple[str, str, int]]:
    """The (receiver, column, draw) whose re-observation is finished and of use to `run`."""
    counts, done = {one.label: one.count for one in run.columns}, set()
    for batch in run.batches:
        whole = run.spectra(batch.name).exists()
        for one in run.config.receivers:
            if whole or all(
                run.maps_to_read(one, batch.name, m).exists() for m in batch.mode_groups
            ):
                for label, (_, indices) in batch.pieces.items():
                    done |= {(one.name, label, i) for i in indices if i < counts.get(label, 0)}
    return done


def discarded_work(run: Run) -> str | None:
    """A warning, if this config cannot use re-observation that the last run finished."""
    previous = last_run(run.config.results)
    # Returned maps are the user's own files, and are only read again.
    if previous is None or run.config.observer.kind == "maps":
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

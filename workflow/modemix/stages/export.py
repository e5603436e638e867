"""For the `maps` observer: the input skies as FITS files, to be re-observed elsewhere."""

import logging
from collections.abc import Iterator

from modemix.config import parts
from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.observe.interface import Skies
from modemix.observe.returned import export_skies, write_manifest
from modemix.planning.batches import Batch, plan_batches
from modemix.sky.skies import sky_name
from modemix.stages.data import TEMPLATE, template_skies
from modemix.stages.run import Run
from modemix.stages.simulate import beamed, draw_batch

log = logging.getLogger("modemix")


def _batches(run: Run) -> list[Batch]:
    return plan_batches(run.columns, [], run.config.jobs)


def sky_names(run: Run) -> list[str]:
    """The name of every sky that each receiver re-observes."""
    names = [
        sky_name(label, mode, index)
        for batch in _batches(run)
        for label, (_, indices) in batch.pieces.items()
        for mode in batch.modes
        for index in indices
    ]
    return sorted(names) + ([f"{TEMPLATE}0"] if run.tags["leakage"] else [])


def _skies(run: Run, receiver: parts.Receiver) -> Iterator[Skies]:
    for batch in _batches(run):
        for draws in draw_batch(run, batch):
            yield beamed(run, [draws], batch.modes, receiver)
    if run.tags["leakage"]:
        yield template_skies(run, receiver)


def export(run: Run) -> None:
    settings, folder = run.config.observer, run.results / "export"
    if settings.kind != "maps":
        raise InputError(
            "observer.kind: only the maps observer reads exported skies. Set kind: maps."
        )
    entries, missing, names = [], [], sky_names(run)
    for receiver in run.config.receivers:
        for skies in _skies(run, receiver):
            entries += export_skies(skies, receiver.name, folder, settings.template)
        missing += run.experiment.observer(receiver).missing(names)
    write_manifest(folder / "manifest.json", entries)
    write_text(folder / "missing.txt", "".join(f"{path}\n" for path in missing))
    log.info("%d skies are listed in %s.", len(entries), folder / "manifest.json")
    log.info("%d are still to be re-observed: see %s.", len(missing), folder / "missing.txt")

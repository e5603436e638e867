"""`modemix export`: the input skies as FITS files, to be re-observed elsewhere."""

import logging
from typing import Any

from modemix.errors import InputError
from modemix.experiment.reference import ReferenceDraws
from modemix.files.atomic import write_text
from modemix.observe.returned import export_skies, write_manifest
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests
from modemix.planning.plan import Plan
from modemix.planning.reference import ReferenceExports
from modemix.runner.history import origins_of
from modemix.settings import FRAMES

log = logging.getLogger("modemix")


def export(plan: Plan, reference: ReferenceDraws | None = None) -> None:
    """For the config's observer, or for that of its `reference`."""
    experiment = reference.real if reference else plan.experiment
    kind: Any = experiment.config.observer
    if not kind.reads_exports or (reference and reference.settings.input):
        raise InputError(
            f"{'reference.' * bool(reference)}observer.kind: only the maps observer reads "
            "exported skies. Set kind: maps."
        )
    exports = ReferenceExports(plan, reference) if reference else Exports(plan)
    entries, frame = [], FRAMES[plan.config.frame]
    exports.require_own_maps()
    for receiver in plan.config.usual_receivers:
        for skies in exports.skies(receiver):
            entries += export_skies(
                skies,
                receiver.name,
                exports.folder,
                kind.template,
                frame=frame,
                splits=kind.splits or (),
            )
    manifest, listing = exports.folder / "manifest.json", exports.folder / "missing.txt"
    origins = origins_of(exports, Digests())
    origins.note_export()
    missing = [*exports.missing(), *origins.outdated()]
    write_manifest(manifest, entries)
    write_text(listing, "".join(f"{path}\n" for path in missing))
    log.info("%d skies are listed in %s.", len(entries), manifest)
    log.info("%d are still to be re-observed: see %s.", len(missing), listing)

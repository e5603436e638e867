"""`modemix export`: the input skies as FITS files, to be re-observed elsewhere."""

import logging

from modemix.config.inputs import FRAMES
from modemix.errors import InputError
from modemix.files.atomic import write_text
from modemix.observe.returned import export_skies, write_manifest
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests
from modemix.planning.plan import Plan
from modemix.stages.history import origins_of

log = logging.getLogger("modemix")


def export(plan: Plan) -> None:
    if not plan.config.observer.reads_exports:
        raise InputError(
            "observer.kind: only the maps observer reads exported skies. Set kind: maps."
        )
    exports, entries, frame = Exports(plan), [], FRAMES[plan.config.frame]
    exports.require_own_maps()
    for receiver in plan.config.receivers:
        template, splits = plan.experiment.observer(receiver).template, plan.division.splits
        for skies in exports.skies(receiver):
            entries += export_skies(
                skies, receiver.name, exports.folder, template, frame=frame, splits=splits
            )
    manifest, listing = exports.folder / "manifest.json", exports.folder / "missing.txt"
    origins = origins_of(exports, Digests())
    origins.note_export()
    missing = [*exports.missing(), *origins.outdated()]
    write_manifest(manifest, entries)
    write_text(listing, "".join(f"{path}\n" for path in missing))
    log.info("%d skies are listed in %s.", len(entries), manifest)
    log.info("%d are still to be re-observed: see %s.", len(missing), listing)

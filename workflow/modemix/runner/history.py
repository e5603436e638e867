"""The runs that a results folder has seen, and what a new one can learn from them."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from modemix.config import Config
from modemix.errors import InputError
from modemix.planning.exports import Exports
from modemix.planning.fingerprints import Digests
from modemix.planning.origins import Origins
from modemix.runner.context import Context

log = logging.getLogger("modemix")
# A folder that was copied without its times has all its files written within about so long.
_COPYING_SECONDS = 60


def earlier_runs(results: str | Path) -> Iterator[tuple[Context, float]]:
    """Those that started jobs, the last first, each with the latest time of a file that it saw."""
    for path in sorted((Path(results) / "work" / "runs").glob("[0-9]*.json"), reverse=True):
        try:
            run = Context.load(path)
        except (ValueError, KeyError, TypeError):
            log.warning("%s: cannot be read, and is passed over.", path)
            continue
        saved = path.stat().st_mtime
        was_copied = saved > run.snapshot.started + _COPYING_SECONDS
        # The folder may have been moved since.
        config = run.config.model_copy(update={"results": str(results)})
        yield Context(config, run.snapshot), saved + was_copied * _COPYING_SECONDS


def origins_of(exports: Exports, digests: Digests) -> Origins:
    """With what the last run that read returned maps tells of those that have no note."""
    for run, time in earlier_runs(exports.config.results):
        if run.config.observer.reads_exports:
            return Origins(exports, digests, (_exports_then(run, digests), time))
    return Origins(exports, digests)


def _exports_then(run: Context, digests: Digests) -> Exports:
    """A beam file that has changed or gone since then stands as a beam that equals no other."""

    def is_unchanged(path: str) -> bool:
        try:
            return digests.of(path) == run.snapshot.files[path][3]
        except InputError:
            return False

    lost = {"beam": None, "fwhm": 1e4}
    receivers = [
        one.model_copy(update=lost)
        if one.beam_file and not is_unchanged(one.beam_file.path)
        else one
        for one in run.config.receivers
    ]
    return Exports(
        Context(run.config.model_copy(update={"receivers": receivers}), run.snapshot).plan
    )


def made_from(config: Config, key: str, content: str, indirect: Sequence[Path]) -> bool:
    """Whether version 0.1.0, which did not hash `indirect` files, ran with them as they are now."""
    changed = max(path.stat().st_mtime for path in indirect)
    return any(
        run.snapshot.adopted is None
        and run.snapshot.contents.get(key) == content
        and run.config.observer == config.observer
        and changed <= time
        for run, time in earlier_runs(config.results)
    )

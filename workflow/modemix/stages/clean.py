"""Find the intermediates that the last run's settings cannot use."""

from pathlib import Path

from modemix.errors import InputError
from modemix.stages.prepare import intermediates
from modemix.stages.run import Run
from modemix.stages.status import running
from modemix.stages.store import spare

_FOLDERS = (
    "skies",
    "coverage",
    "checks",
    "shares",
    "maps",
    "kept",
    "spectra",
    "averages",
    "leakage",
    "splits",
    "scratch",
)


def unused_files(run: Run) -> list[Path]:
    if running(run):
        raise InputError(f"{run.results}: jobs are running. Clean up when they have ended.")
    used = {name for path in intermediates(run) for name in (path, spare(path))}
    found = (path for folder in _FOLDERS for path in (run.work / folder).rglob("*"))
    return sorted(path for path in found if path.is_file() and path not in used)

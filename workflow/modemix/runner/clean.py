"""Find the intermediates that the last run's settings cannot use."""

from pathlib import Path

from modemix.errors import InputError
from modemix.runner.status import running
from modemix.runner.store import spare
from modemix.stages.run import Run


def unused_files(run: Run) -> list[Path]:
    if running(run):
        raise InputError(f"{run.results}: jobs are running. Clean up when they have ended.")
    used = {name for path in run.intermediates() for name in (path, spare(path))}
    folders = [run.experiment.scratch, *(path for stage in run.stages for path in stage.folders())]
    found = (path for folder in folders for path in folder.rglob("*"))
    return sorted(path for path in found if path.is_file() and path not in used)

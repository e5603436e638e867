"""Find the intermediates that the last run's settings cannot use."""

from collections.abc import Sequence
from pathlib import Path

from modemix.errors import InputError
from modemix.runner.stage import Stage
from modemix.runner.status import running
from modemix.runner.store import spare


def unused_files(stages: Sequence[Stage]) -> list[Path]:
    context = stages[0].context
    if running(stages):
        raise InputError(f"{context.results}: jobs are running. Clean up when they have ended.")
    made = (path for stage in stages for path in stage.intermediates())
    used = {name for path in made for name in (path, spare(path))}
    folders = [context.experiment.scratch, *(path for stage in stages for path in stage.folders())]
    found = (path for folder in folders for path in folder.rglob("*"))
    return sorted(path for path in found if path.is_file() and path not in used)

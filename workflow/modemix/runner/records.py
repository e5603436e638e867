"""What each job leaves behind besides its output, and how two copies of one job get along.

After the head process is killed its jobs live on, and a new run submits them again. The second
copy waits for the first one's lock. Snakemake will have deleted the first one's output by then,
so that is also kept under a second name, from which the copy takes it.
"""

import fcntl
import json
import os
import resource
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from modemix.files.atomic import atomic_path, write_text
from modemix.native.timing import peak_megabytes
from modemix.runner.stage import Stage
from modemix.runner.store import fault, spare

FORMAT_VERSION = 1


class Record:
    """The state of the job that a stage and its wildcards name."""

    def __init__(self, stage: Stage, *words: str) -> None:
        self.log = stage.log(*words)
        self._path = stage.context.work / "jobs" / stage.rule / f"{self.log.stem}.json"
        self._lock = self._path.with_suffix(".lock")

    def read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._path.read_text(encoding="utf-8")))
        except (OSError, ValueError):
            return {}

    def _write(self, state: str, **details: Any) -> None:
        details |= {"host": socket.gethostname(), "slurm_job": os.environ.get("SLURM_JOB_ID")}
        # On a full disk the job's own error matters more than its record.
        with suppress(OSError):
            write_text(
                self._path, json.dumps({"format_version": FORMAT_VERSION, "state": state} | details)
            )

    @contextmanager
    def running(self) -> Iterator[None]:
        """Hold the job's lock, and record how it ends."""
        self._lock.parent.mkdir(parents=True, exist_ok=True)
        with self._lock.open("a") as lock:
            # Where the file system has no locks, both copies work, and write the same result.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            self._write("started")
            try:
                yield
            except BaseException as error:
                self._write("failed", cause=describe(error))
                raise
            own, children = map(
                resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
            )
            seconds = sum(usage.ru_utime + usage.ru_stime for usage in (own, children))
            self._write("done", core_seconds=seconds, peak_mb=peak_megabytes())

    def is_locked(self) -> bool | None:
        """Whether a process is running the job; None if the file system cannot tell."""
        try:
            with self._lock.open() as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            return False
        except OSError:
            return None
        return False


def describe(error: BaseException) -> str:
    """An error in one line."""
    plain = isinstance(error, ValueError | OSError) and str(error)
    return " ".join((str(error) if plain else f"{type(error).__name__}: {error}").split())


def keep_spare(output: Path) -> None:
    with suppress(OSError):
        spare(output).unlink(missing_ok=True)
        spare(output).hardlink_to(output)


def take_spare(output: Path, since: float) -> bool:
    """Restore an output that another copy of the job finished after this run began.

    An older one was deleted on purpose, by the user or by `--forcerun`.
    """
    try:
        if spare(output).stat().st_mtime < since:
            return False
        if not output.exists():
            with atomic_path(output, sync=False) as scratch:
                scratch.hardlink_to(spare(output))
        return fault(output) is None
    except OSError:
        return False

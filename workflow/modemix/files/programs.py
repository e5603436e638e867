"""Other people's programs: finding them, giving them a folder, and running them with no shell."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from modemix.errors import InputError


def find_executable(name: str, key: str) -> Path:
    """The absolute path of the program that the setting `key` names."""
    name = os.path.expanduser(name)  # noqa: PTH111 (Path would drop a leading "./")
    if found := shutil.which(name):
        # Links stay unresolved: a virtual environment's python is one.
        return Path(found).absolute()
    if not os.path.isfile(name):  # noqa: PTH113 (it never raises, however long the name)
        where = "is not a file" if os.sep in name else "is not on PATH"
        raise InputError(f"{key}: the program {name!r} {where}. Give its full path.")
    if os.access(name, os.X_OK):
        raise InputError(f"{key}: the program {name!r} is not on PATH. Write ./{name}.")
    raise InputError(f"{key}: {name!r} is not executable. Run chmod +x {shlex.quote(name)}.")


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A new folder in `parent`, as an absolute path, which is removed afterwards."""
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder).absolute()


def exit_status(
    arguments: Sequence[str], folder: Path | None, seconds: float | None = None
) -> int | None:
    """A program's exit status, or None if it was ended after `seconds`.

    It runs in `folder`, with no shell, and prints where we do.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    if seconds is None:
        return subprocess.call(arguments, stdin=subprocess.DEVNULL, cwd=folder)
    # In a group of its own, so that ending it also ends what a wrapper script started.
    child = subprocess.Popen(
        arguments, stdin=subprocess.DEVNULL, cwd=folder, start_new_session=True
    )
    try:
        return child.wait(seconds)
    except subprocess.TimeoutExpired:
        return None
    finally:
        if child.returncode is None:
            os.killpg(child.pid, signal.SIGKILL)
            child.wait()


def run_program(arguments: Sequence[str], key: str, *, folder: Path | None = None) -> None:
    """Run a program in `folder`. What it prints goes where our own output goes."""
    try:
        status = exit_status(arguments, folder)
    except OSError as error:
        raise InputError(
            f"{key}: {arguments[0]} cannot be started ({error.strerror}). "
            "If it is a script, check that its first line names an interpreter after #!."
        ) from error
    if status:
        ending = f"ended with status {status}"
        if status < 0:
            ending = f"was stopped by signal {-status} ({signal.strsignal(-status)})"
        raise InputError(
            f"{key}: `{shlex.join(arguments)}` {ending}. What it printed is above, in the log."
        )

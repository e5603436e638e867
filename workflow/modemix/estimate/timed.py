"""Running a program under a time limit."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path


def run_timed(arguments: Sequence[str], folder: Path, seconds: float) -> int | None:
    """A program's exit status, or None if it was ended after `seconds`.

    It runs in `folder`, with no shell, and prints where we do.
    """
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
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

"""An observer that halves the sky. A file named after a receiver and a trouble brings that once."""

import os
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path
from types import SimpleNamespace

from modemix.jobs.run import SNAPSHOT_VARIABLE, Run


def happens(receiver, trouble):
    flag = Path(f"{receiver}.{trouble}")
    due = flag.exists()
    flag.unlink(missing_ok=True)
    return due


def die_half_written(scratch, _):
    os.truncate(scratch, scratch.stat().st_size // 2)
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    """Send the job's next write to the device that is always full."""
    run, real = Run.load(os.environ[SNAPSHOT_VARIABLE]), uuid.uuid4
    output = run.output("reobserve", *sys.argv[-3:])
    output.with_name(f".partial-full-{output.name}").symlink_to("/dev/full")

    def once():
        uuid.uuid4 = real
        return SimpleNamespace(hex="full")

    uuid.uuid4 = once


def halve(maps, receiver):
    with Path("calls").open("a") as calls:
        print(receiver, os.environ.get("SLURM_JOB_ID", 0), file=calls)
    if happens(receiver, "fails"):
        raise RuntimeError("the cryostat warmed up")
    if happens(receiver, "cancelled"):
        job = os.environ.get("SLURM_JOB_ID")
        subprocess.run(["scancel", job] if job else ["kill", str(os.getpid())], check=True)
        time.sleep(60)
    if happens(receiver, "killed"):
        Path.replace = die_half_written
    if happens(receiver, "full"):
        fill_the_disk()
    for _ in range(1200):
        if not Path(f"{receiver}.waits").exists():
            break
        time.sleep(0.1)
    return maps / 2

"""An observer that halves the sky. A file named after a receiver and a trouble brings that once."""

import os
import signal
import subprocess
import time
from pathlib import Path


def happens(receiver, trouble):
    flag = Path(f"{receiver}.{trouble}")
    due = flag.exists()
    flag.unlink(missing_ok=True)
    return due


def die_half_written(scratch, _):
    os.truncate(scratch, scratch.stat().st_size // 2)
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    """Send the job's output, which is open already, to the device that is always full."""
    for descriptor in Path("/proc/self/fd").iterdir():
        if ".partial-" in os.path.realpath(descriptor):
            os.dup2(os.open("/dev/full", os.O_WRONLY), int(descriptor.name))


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

"""After any failure the same matrix comes out, and no finished re-observation is repeated."""

import shutil
import subprocess
import time
from collections import Counter
from pathlib import Path

import numpy as np
from running import BINNED, SMALL, Folder, assert_same_matrix, build, matrix_of, planned

TROUBLES = ("fails", "cancelled", "killed", "full")


def troubled(path, *names, **more):
    observer = {"kind": "python", "function": "troubled.py:halve"}
    receivers = [{"name": name, "fwhm": 30 * index} for index, name in enumerate(names)]
    settings = (
        SMALL | {"observer": observer, "receivers": receivers, "check_observer": False} | more
    )
    folder = Folder(path / "work", settings)
    shutil.copy(Path(__file__).with_name("troubled.py"), folder.path)
    undisturbed = matrix_of(build(path, settings | {"observer": "identity"}))
    undisturbed.values[:] /= 4
    return folder, undisturbed


def calls(folder):
    """The receiver and the SLURM job of each call of the observer."""
    path = folder.path / "calls"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def requested(job):
    """A SLURM job's megabytes and minutes."""
    command = ["sacct", "-XnP", "--units=M", "-j", job, "-o", "ReqMem,TimelimitRaw"]
    return np.array(subprocess.check_output(command, text=True).replace("M", "").split("|"), float)


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_jobs_that_fail_are_cancelled_are_killed_or_find_the_disk_full(tmp_path, executor):
    folder, undisturbed = troubled(tmp_path, "healthy", *TROUBLES)
    for trouble in TROUBLES:
        (folder.path / f"{trouble}.{trouble}").touch()
    if not executor:
        folder.snakemake(BINNED, succeeds=False)
        status = folder.call("modemix", "status")
        assert ["reobserve", "1", "0", "4", "0"] in map(str.split, status.splitlines())
        for words in ("cryostat", "No space left", "Killed on", "logs/reobserve/fails", "--unlock"):
            assert words in status
    folder.snakemake(BINNED, *executor)
    assert_same_matrix(folder.matrix(), undisturbed)
    assert Counter(name for name, _ in calls(folder)) == {"healthy": 1} | dict.fromkeys(TROUBLES, 2)
    if executor:
        first, second = (requested(job) for name, job in calls(folder) if name == "fails")
        assert (second > 1.9 * first).all()


def test_the_head_is_killed_and_restarted_while_a_job_runs(tmp_path, executor):
    folder, undisturbed = troubled(tmp_path, "slow")
    options, gate = [BINNED, *(executor or ["--cores", "2"])], folder.path / "slow.waits"
    gate.touch()
    with folder.start("snakemake", *options) as head:
        wait_until(lambda: calls(folder) or head.poll() is not None)
        head.kill()
    status = folder.call("modemix", "status")
    assert ["reobserve", "0", "1", "0", "0"] in map(str.split, status.splitlines())
    folder.snakemake("--unlock")
    with folder.start("snakemake", *options) as head:
        printed = [next(line for line in head.stdout if "rule reobserve" in line)]
        # Let the second copy start, so that both are alive at once.
        time.sleep(12 if executor else 3)
        gate.unlink()
        printed += head.stdout
    assert head.returncode == 0, "".join(printed)
    assert_same_matrix(folder.matrix(), undisturbed)
    assert len(calls(folder)) == 1


def test_intermediates_are_cut_short_or_deleted(tmp_path, executor):
    folder, undisturbed = troubled(tmp_path, "a", "b", keep_maps=True)
    folder.snakemake(BINNED)
    work = folder.path / "results/work"
    (spectra,), (average,) = work.glob("spectra/*/bin*.npz"), work.glob("averages/*/*.npz")
    spectra.write_bytes(spectra.read_bytes()[:-500])
    for path in (average, folder.path / BINNED, *work.glob("kept/a-*/bin*.npz")):
        path.unlink()
    printed = folder.snakemake(BINNED, *executor)
    assert f"{spectra.name}: it is damaged" in printed
    assert planned(printed)["reobserve"] == 1
    assert sorted(name for name, _ in calls(folder)) == ["a", "a", "b"]
    assert_same_matrix(folder.matrix(), undisturbed)
    assert np.isfinite(folder.matrix().uncertainty.sigma).all()

"""How real jobs scale with samples, realizations, threads and MPI ranks."""

import harness  # isort: skip

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from modemix.runner.context import SNAPSHOT_VARIABLE
from modemix.runner.store import spare
from modemix.stages.run import last_run

ONE_BIN = {
    "bins": [2, 50],
    "buffer": 0,
    "matrices": ["binned"],
    "validation": {},
    "receivers": [{"name": "r"}],
}


def _job(folder: Path, sweeps: int, *variants: tuple[int, int]) -> list[dict[str, Any]]:
    """One `reobserve` job of 192 maps at nside 256, run with each of the (threads, ranks)."""
    flight = {"sweeps": sweeps, "detectors": 64}
    settings = ONE_BIN | {"nside": 256, "realizations": 64, "observer": {"flight": flight}}
    harness.snakemake(folder, settings, "--notemp", "--until", "synfast", "weigh")
    os.chdir(folder)
    run = last_run("results")
    assert run
    words = [*run.reobserve.tags, run.batches[0].name, "TEB"]
    output, found = run.reobserve.output(*words), [dict[str, Any]() for _ in variants]
    snapshot = {SNAPSHOT_VARIABLE: str(run.context.save())}

    def job(index: int) -> None:
        threads, ranks = variants[index]
        spare(output).unlink(missing_ok=True)
        launcher = [harness.PROGRAMS / "mpiexec", "-n", str(ranks)] * (ranks > 1)
        command = [sys.executable, "-m", "modemix.stages", "reobserve", *words]
        arguments = [*launcher, *command, f"--threads={threads}", f"--ranks={ranks}"]
        subprocess.run(arguments, env=os.environ | snapshot, check=True, capture_output=True)
        maps = np.load(output)[f"{run.plan.columns[0].label}/maps"]
        found[index] = harness.records(folder, "reobserve")[0] | {"maps": maps}

    works = [lambda index=index: job(index) for index in range(len(variants))]
    times = harness.fastest(*works, repeats=2)
    return [one | {"seconds": seconds} for one, seconds in zip(found, times, strict=True)]


def _gather_megabytes(folder: Path, realizations: int) -> float:
    small = {"nside": 64, "observer": "identity", "realizations": realizations}
    harness.snakemake(folder, ONE_BIN | small, "--until", "average", cores=2)
    return float(harness.records(folder, "average")[0]["peak_mb"])


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (short,) = _job(folder / "short", 440, (1, 1))
        long, threads, ranks = _job(folder / "long", 4400, (1, 1), (2, 1), (1, 2))
        few, many = (_gather_megabytes(folder / str(count), count) for count in (100, 1000))
        os.chdir(harness.ROOT)

    def beside_one_core(job: dict[str, Any]) -> dict[str, float]:
        difference = np.abs(job["maps"] - long["maps"]).max() / np.abs(long["maps"]).max()
        return {"speedup": long["seconds"] / job["seconds"], "difference": float(difference)}

    return {
        "ten_times_the_samples": {
            "time_ratio": long["seconds"] / short["seconds"],
            "memory_ratio": long["peak_mb"] / short["peak_mb"],
            "seconds": long["seconds"],
        },
        "ten_times_the_realizations": {"gather_memory_ratio": many / few},
        "two_threads": beside_one_core(threads),
        "two_ranks": beside_one_core(ranks),
    }


if __name__ == "__main__":
    harness.main(measure)

"""The plan beside a measured run, and the cost of the full matrix at flight size."""

import harness  # isort: skip

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import yaml

from modemix.config import parse_config
from modemix.jobs.prepare import plan_run
from modemix.plan import ELL

_SECONDS_PER_YEAR = 3600 * 8766
FULL = yaml.safe_load((harness.ROOT / "examples/spider-full.yaml").read_text())
RECIPES = {
    "gaussian": {},
    "stratified": {"sampling": "stratified", "realizations": 64, "jobs": {"columns": 3}},
}


def _plan_over_measured(folder: Path) -> dict[str, float]:
    settings = yaml.safe_load((harness.ROOT / "config.yaml").read_text())
    settings |= {"receivers": settings["receivers"][2:4], "data": None}
    harness.snakemake(folder, settings)
    start, command = time.perf_counter(), [harness.PROGRAMS / "modemix", "plan", "--json"]
    plan = json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)
    jobs = harness.records(folder)
    seconds = sum(job["core_seconds"] for job in jobs)
    return {
        "core_hours": 3600 * plan["core_hours"] / seconds,
        "memory": plan["peak_memory_mb"] / max(job["peak_mb"] for job in jobs),
        "run_seconds": seconds,
        "plan_seconds": time.perf_counter() - start,
    }


def _dry_run(folder: Path) -> dict[str, float]:
    files = [
        "-s",
        harness.ROOT / "Snakefile",
        "--configfile",
        harness.ROOT / "examples/spider.yaml",
    ]
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    command = [harness.PROGRAMS / "snakemake", "-n", *files]
    child = subprocess.Popen(command, cwd=folder, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError("the dry run failed")
    return {"seconds": time.perf_counter() - start, "megabytes": usage.ru_maxrss / 1e3}


def _flight_job(folder: Path, recipe: dict[str, Any], days: float) -> tuple[float, float, float]:
    """Core-seconds of one batch's `reobserve` and `spectra` jobs, and the former's memory."""
    observer = {"flight": FULL["observer"]["flight"] | {"days": days}}
    one = {"results": "results", "receivers": [{"name": "r", "fwhm": 29}], "observer": observer}
    settings = FULL | recipe | one
    os.chdir(folder)
    run = plan_run(parse_config(settings, "benchmark"))
    batches = [batch for batch in run.batches if batch.family == ELL]
    last = max(batches, key=lambda batch: (batch.draws, batch.members))
    harness.snakemake(folder, settings, str(run.spectra(last.name)))
    (job,), (spectra,) = (harness.records(folder, rule) for rule in ("reobserve", "spectra"))
    return job["core_seconds"], spectra["core_seconds"], job["peak_mb"]


def _extrapolation(folder: Path, recipe: dict[str, Any]) -> dict[str, float]:
    """A line through jobs on a short and a longer part of the flight, to the whole of it.

    Every batch is charged as the largest, and `spectra` once for each receiver.
    """
    days = 0.12, 0.36
    short, long = (
        _flight_job(Path(tempfile.mkdtemp(dir=folder)), recipe, length) for length in days
    )
    run = plan_run(parse_config(FULL | recipe, "benchmark"))
    per_day = (long[0] - short[0]) / (days[1] - days[0])
    job = long[0] + per_day * (FULL["observer"]["flight"]["days"] - days[1])
    jobs = len(run.config.receivers) * sum(batch.family == ELL for batch in run.batches)
    return {
        "measured_job_seconds": long[0],
        "job_megabytes": long[2],
        "extrapolated_job_hours": job / 3600,
        "jobs": jobs,
        "extrapolated_core_years": jobs * (job + long[1]) / _SECONDS_PER_YEAR,
    }


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        figures = {
            "dry_run": _dry_run(folder),
            "plan_over_measured": _plan_over_measured(folder / "plan"),
            **{key: _extrapolation(folder, recipe) for key, recipe in RECIPES.items()},
        }
        os.chdir(harness.ROOT)
    return figures


if __name__ == "__main__":
    harness.main(measure)

"""The dry run at flight size, and the cost of the full matrix there without thinning."""

import harness  # isort: skip

import json
import os
import subprocess
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

import yaml

from modemix.config import parse_config
from modemix.planning.batches import Batch
from modemix.stages.prepare import plan_run
from modemix.transfer.columns.column import ELL

_SECONDS_PER_YEAR = 3600 * 8766
FULL = yaml.safe_load((harness.ROOT / "examples/spider-full.yaml").read_text())
RECIPES = {"gaussian": {}, "stratified": {"sampling": "stratified", "jobs": {"columns": 3}}}
DAYS = 0.06, 0.48


def plan_of(folder: Path) -> dict[str, Any]:
    command = [harness.PROGRAMS / "modemix", "plan", "--json"]
    return json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)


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


def _flight_job(
    folder: Path, recipe: dict[str, Any], batch: Batch, days: float
) -> tuple[dict[str, Any], ...]:
    """The records of one batch's `reobserve` and `spectra` jobs, for one receiver."""
    observer = {"flight": FULL["observer"]["flight"] | {"days": days}}
    one = {"results": "results", "receivers": [{"name": "r", "fwhm": 29}], "observer": observer}
    settings = FULL | recipe | one
    with tempfile.TemporaryDirectory(dir=folder) as name, chdir(name):
        run = plan_run(parse_config(settings, "benchmark"))
        harness.snakemake(Path(name), settings, str(run.spectra.output(batch.name)))
        return tuple(harness.records(Path(name), rule)[0] for rule in ("reobserve", "spectra"))


def extrapolation(
    folder: Path, recipe: dict[str, Any], spans: tuple[float, float] = DAYS
) -> dict[str, Any]:
    """A line through the median batch's job on a short and a longer part of the flight.

    A smaller batch is charged the same, a larger one in proportion, and `spectra` per receiver.
    """
    with chdir(folder):
        run = plan_run(parse_config(FULL | recipe, "benchmark"))
    batches = [batch for batch in run.batches if batch.family == ELL]
    typical = sorted(batches, key=lambda batch: (batch.draws, batch.members))[len(batches) // 2]
    (short, _), (long, spectra) = (_flight_job(folder, recipe, typical, days) for days in spans)
    per_day = (long["core_seconds"] - short["core_seconds"]) / (spans[1] - spans[0])
    job = long["core_seconds"] + per_day * (FULL["observer"]["flight"]["days"] - spans[1])
    (folder / "config.yaml").write_text(json.dumps(FULL | recipe))
    plan, receivers = plan_of(folder), len(run.config.receivers)
    jobs = receivers * sum(max(1, batch.draws / typical.draws) for batch in batches)
    return {
        "maps_in_job": typical.draws * len(typical.modes),
        "measured_job_seconds": [short["core_seconds"], long["core_seconds"]],
        "job_megabytes": [short["peak_mb"], long["peak_mb"]],
        "extrapolated_job_hours": job / 3600,
        "jobs": receivers * len(batches),
        "extrapolated_core_years": jobs * (job + spectra["core_seconds"]) / _SECONDS_PER_YEAR,
        "planned_core_years": 3600 * plan["core_hours"] / _SECONDS_PER_YEAR,
        "planned_megabytes": plan["peak_memory_mb"],
    }


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        return {
            "dry_run": _dry_run(folder),
            **{key: extrapolation(folder, recipe) for key, recipe in RECIPES.items()},
        }


if __name__ == "__main__":
    harness.main(measure)

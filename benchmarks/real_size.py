"""The plans of the examples of real size, and one band of each telescope through to its report.

The runs are built in results-real-size, and a second call reuses them.
"""

import harness  # isort: skip

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import yaml

import modemix

FOLDER = harness.ROOT / "results-real-size"
TELESCOPES = "small-telescope", "large-telescope"


def plan(folder: Path, config: str) -> dict[str, Any]:
    """With the seconds and megabytes that it took itself."""
    start, command = time.perf_counter(), [harness.PROGRAMS / "modemix", "plan", "--json", config]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as child:
        found = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    return found | {"took": [time.perf_counter() - start, usage.ru_maxrss / 1e3]}


def against_the_plan(folder: Path) -> dict[str, Any]:
    """For each rule of a finished run: its seconds and its most megabytes, measured and planned."""
    found, jobs = plan(folder, "config.yaml"), harness.records(folder)
    told = modemix.read_matrix(next(folder.glob("results/matrices/*/binned.fits"))).info
    figures = {key: told["precision"][key] for key in ("maps", "rounds", "reached")} | {
        "core-hours": [sum(job["core_seconds"] for job in jobs) / 3600, found["core_hours"]],
        "largest job": [max(job["peak_mb"] for job in jobs), found["peak_memory_mb"]],
    }
    for rule, planned in found["stages"].items():
        jobs = harness.records(folder, rule)
        seconds = [job["core_seconds"] for job in jobs]
        figures[rule] = {
            "seconds": [sum(seconds), 3600 * planned["core_hours"]],
            "megabytes, and request": [
                max(job["peak_mb"] for job in jobs),
                planned["memory_mb"],
                planned["request_mb"],
            ],
            "longest minutes, and request": [max(seconds) / 60, planned["request_minutes"]],
        }
    return figures


def _first_plan(folder: Path, config: str) -> dict[str, Any]:
    found, keys = plan(folder, config), ("maps", "core_hours", "known_core_hours", "peak_memory_mb")
    return {key: found[key] for key in ("took", *keys)}


def measure() -> dict[str, Any]:
    shutil.copytree(harness.ROOT / "examples/real-size", FOLDER, dirs_exist_ok=True)
    subprocess.run([sys.executable, FOLDER / "make_mask.py"], check=True)
    figures = {name: _first_plan(FOLDER, f"{name}.yaml") for name in (*TELESCOPES, "satellite")}
    for name in TELESCOPES:
        settings, folder = yaml.safe_load((FOLDER / f"{name}.yaml").read_text()), FOLDER / name
        settings["receivers"] = settings["receivers"][1:2]
        folder.mkdir(exist_ok=True)
        shutil.copy(FOLDER / "ring_means.py", folder)
        (folder / "first.yaml").write_text(json.dumps(settings))
        figures[name]["one band, first plan"] = _first_plan(folder, "first.yaml")
        harness.snakemake(folder, settings | {"results": "results"})
        figures[name]["one band"] = against_the_plan(folder)
    return figures


if __name__ == "__main__":
    harness.main(measure)

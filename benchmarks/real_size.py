"""The plans of the examples of real size, and one band of the two telescopes with few maps.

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

FOLDER = harness.ROOT / "results-real-size"
#: What cuts a run of one band down to about an hour or less.
SLICES = {
    "small-telescope": {"max_maps": 48, "validation": {}},
    "large-telescope": {"max_maps": 212, "validation": {}, "control_variate": False},
}


def plan(folder: Path, config: str) -> dict[str, Any]:
    """With the seconds and megabytes that it took itself."""
    start, command = time.perf_counter(), [harness.PROGRAMS / "modemix", "plan", "--json", config]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as child:
        found = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    return found | {"took": [time.perf_counter() - start, usage.ru_maxrss / 1e3]}


def against_the_plan(folder: Path) -> dict[str, Any]:
    """For each rule of a finished run: its seconds and its most megabytes, measured and planned."""
    figures = {}
    for rule, planned in plan(folder, "config.yaml")["stages"].items():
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


def measure() -> dict[str, Any]:
    shutil.copytree(harness.ROOT / "examples/real-size", FOLDER, dirs_exist_ok=True)
    subprocess.run([sys.executable, FOLDER / "make_mask.py"], check=True)
    figures: dict[str, Any] = {}
    for name in (*SLICES, "satellite"):
        found = plan(FOLDER, f"{name}.yaml")
        figures[name] = {
            key: found[key] for key in ("took", "maps", "core_hours", "peak_memory_mb")
        }
    for name, changes in SLICES.items():
        settings = yaml.safe_load((FOLDER / f"{name}.yaml").read_text()) | changes
        settings |= {"results": "results", "receivers": settings["receivers"][1:2]}
        (FOLDER / name).mkdir(exist_ok=True)
        shutil.copy(FOLDER / "ring_means.py", FOLDER / name)
        harness.snakemake(FOLDER / name, settings)
        figures[name] |= against_the_plan(FOLDER / name)
    return figures


if __name__ == "__main__":
    harness.main(measure)

"""examples/spider-laptop.yaml as a real run on two cores, and from it the full matrix's cost.

It builds in results-laptop, and a second call reuses that.
"""

import harness  # isort: skip

import json
import os
import threading
from typing import Any

import psutil
import yaml

FOLDER = harness.ROOT / "results-laptop"
SETTINGS = yaml.safe_load((harness.ROOT / "examples/spider-laptop.yaml").read_text())
SETTINGS["results"] = "results"


def _run() -> dict[str, float]:
    """The minutes on the clock, and the peak of the memory of all processes together."""
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            try:
                family = psutil.Process().children(recursive=True)
                peak[0] = max(peak[0], sum(one.memory_info().rss for one in family))
            except psutil.Error:
                continue

    threading.Thread(target=watch, daemon=True).start()
    seconds = harness.snakemake(FOLDER, SETTINGS, cores=2)
    done.set()
    return {"minutes": seconds / 60, "peak_gigabytes": peak[0] / 1e9}


def run_once() -> dict[str, float]:
    if not (saved := FOLDER / "run.json").exists():
        saved.write_text(json.dumps(_run()))
    os.chdir(FOLDER)
    return dict(json.loads(saved.read_text()))


def measure() -> dict[str, Any]:
    return {"run": run_once()}


if __name__ == "__main__":
    harness.main(measure)

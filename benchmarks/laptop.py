"""examples/spider-laptop.yaml as a real run, and then with every column of the full matrix.

They build in results-laptop, and a second call reuses that.
"""

import harness  # isort: skip

from pathlib import Path
from typing import Any

import numpy as np
import yaml

import modemix

FOLDER = harness.ROOT / "results-laptop"
SETTINGS = yaml.safe_load((harness.ROOT / "examples/spider-laptop.yaml").read_text())
FULL = {"matrices": ["full"], "jobs": {"memory": 8, "receivers": "all"}}
RUNS = {"interp": {}, "full": FULL}


def _gigaflops() -> float:
    """Of this core's single-precision matrix product, which most of the time goes with."""
    square = np.ones((2000, 2000), np.float32)
    return 16 / harness.fastest(lambda: square @ square)[0]


def figures(folders: dict[str, Path]) -> dict[str, Any]:
    """Of the finished runs. The two share their seed, and so the first draws of each node."""
    found, predicted, bins = {}, {}, modemix.Bins(tuple(range(8, 309, 25)))
    for kind, folder in folders.items():
        jobs = harness.records(folder)
        matrix = modemix.read_matrix(folder / f"results/matrices/150x150/{kind}.fits")
        told, observed = matrix.info["precision"], matrix.apply(modemix.lcdm())
        predicted[kind] = matrix.bandpowers(observed, bins)[:3]
        errors = matrix.apply_error(modemix.lcdm(), bins=bins)[:3] / np.abs(predicted[kind])
        found[kind] = {key: told[key] for key in ("maps", "rounds", "reached")} | {
            "core-minutes of the jobs": sum(job["core_seconds"] for job in jobs) / 60,
            "largest job, GB": max(job["peak_mb"] for job in jobs) / 1e3,
            "BB's stated error, in sigma": told["error"]["fiducial"]["BB"],
            "Monte Carlo error, per cent": _by_spectrum(errors),
        }
    difference = _by_spectrum(predicted["interp"] / predicted["full"] - 1)
    return found | {"interp less full, per cent": difference, "GFLOP/s": _gigaflops()}


def _by_spectrum(shares: np.ndarray) -> dict[str, list[float]]:
    return dict(zip(("TT", "EE", "BB"), (100 * shares).round(2).tolist(), strict=True))


def measure() -> dict[str, Any]:
    for kind, changes in RUNS.items():
        harness.snakemake(FOLDER / kind, SETTINGS | changes | {"results": "results"}, cores=2)
    return figures({kind: FOLDER / kind for kind in RUNS})


if __name__ == "__main__":
    harness.main(measure)

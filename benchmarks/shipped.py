"""`make run` beside that of the release 97cf210, and the maps that its precision takes."""

import harness  # isort: skip

import os
import resource
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import yaml

import modemix

RELEASE = "97cf210"


def _processor_seconds(commit: str, folder: Path) -> float:
    """Of a commit's own config.yaml, once a dry run has compiled its kernels."""
    subprocess.run(["git", "clone", "-q", harness.ROOT, folder], check=True)
    subprocess.run(["git", "-C", folder, "checkout", "-q", commit], check=True)
    environment, seconds = os.environ | {"PYTHONPATH": str(folder / "workflow")}, []
    for options in (["-n"], []):
        command = [harness.PROGRAMS / "snakemake", "--cores", "2", *options]
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
    return seconds[1] - seconds[0]


def _maps(folder: Path) -> dict[str, float]:
    told = modemix.read_matrix(folder / "results/matrices/150x150/binned.fits").info["precision"]
    aliased = sum(maps for low, high, maps in told["columns"] if high > low + 1)
    return {"maps": told["maps"], "of them aliased": aliased, "reached": told["reached"]}


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        old, new = Path(name, "old"), Path(name, "new")
        seconds = _processor_seconds(RELEASE, old), _processor_seconds("HEAD", new)
        figures = {"processor seconds, then and now": [*seconds], "precision 0.1": _maps(new)}
        coarse = yaml.safe_load((new / "config.yaml").read_text()) | {"precision": 0.25}
        harness.snakemake(new, coarse, "results/matrices/150x150/binned.fits", cores=2)
        return figures | {"ratio": seconds[1] / seconds[0], "precision 0.25": _maps(new)}


if __name__ == "__main__":
    harness.main(measure)

"""`make run` beside that of the release 97cf210, the maps that it takes, and its fit's χ²."""

import harness  # isort: skip

import os
import resource
import subprocess
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import modemix
from modemix.bandpowers.leakage import POLARIZED
from modemix.bandpowers.white_noise import split_noise
from modemix.experiment.simulated_data import simulated_skies
from modemix.stages.run import last_run

RELEASE, DATA_SETS = "97cf210", 60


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


def goodness() -> dict[str, float]:
    """Of the fit, over new skies and noise through the run in the working folder."""
    run, rng = last_run("results"), np.random.default_rng(0)
    assert run and run.config.data and run.config.data.simulate
    config, depth = run.config, run.config.data.simulate.noise
    each = [simulated_skies(run.experiment, run.plan.splitting, b, DATA_SETS) for b in config.bands]
    analysis = run.bandpowers.analysis(config.bands)
    info, fits = modemix.read_bandpowers(run.bandpowers.output()).info, []
    for sky in range(DATA_SETS):
        splits = [
            maps[..., sky] - leaked[..., sky] * POLARIZED + noise[..., 0]
            for maps, leaked, inverses in each
            for noise in [split_noise(inverses, depth, config.grid, rng)]
        ]
        fits.append(modemix.fit(replace(analysis(np.array(splits)), info=info)))
    chi2 = np.array([one.chi2 for one in fits])
    return {
        "degrees of freedom": fits[0].degrees_of_freedom,
        "mean chi2": chi2.mean(),
        "its scatter": chi2.std(ddof=1),
        "least": chi2.min(),
    }


def measure() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        old, new = Path(name, "old"), Path(name, "new")
        seconds = _processor_seconds(RELEASE, old), _processor_seconds("HEAD", new)
        figures = {"processor seconds, then and now": [*seconds], "precision 0.1": _maps(new)}
        with chdir(new):
            figures["fit"] = goodness()
        coarse = yaml.safe_load((new / "config.yaml").read_text()) | {"precision": 0.25}
        harness.snakemake(new, coarse, "results/matrices/150x150/binned.fits", cores=2)
        return figures | {"ratio": seconds[1] / seconds[0], "precision 0.25": _maps(new)}


if __name__ == "__main__":
    harness.main(measure)

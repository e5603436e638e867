"""MASTER's bandpowers at nside 512 on the default patch, beside NaMaster.

NaMaster is this Python's, or that of the Python which NAMASTER_PYTHON names. Our time holds all
that is done once for a mask, shared among the maps of one job. NaMaster's leaves out its
workspaces, which are given by themselves. Both are processor time on one thread.
"""

import harness  # isort: skip

import sys
import time
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.sky.theory import lcdm
from modemix.stages.__main__ import keep_freed_memory

sys.path.append(str(harness.ROOT / "tests"))
import namaster

NSIDE, LMAX, DRAWS = 512, 800, 32
SETTINGS = {"nside": NSIDE, "lmax": LMAX, "mask": {"apodize": 10}, "bins": {"count": 31}}
CASES = {
    "plain": {},
    "purified": {"purify_b": True},
    "plain_3_iterations": {"iterations": 3},
    "purified_3_iterations": {"purify_b": True, "iterations": 3},
}


def experiment_of(**estimator: Any) -> Experiment:
    settings = SETTINGS | {"estimator": {"kind": "master", "lmax_mask": LMAX} | estimator}
    return Experiment(parse_config(settings, "benchmark"), Path())


def compare(sky: np.ndarray, purify_b: bool = False, iterations: int = 0) -> dict[str, float]:
    experiment = experiment_of(purify_b=purify_b, iterations=iterations)
    mask, bins = experiment.weights[0], experiment.config.binning
    start = time.process_time()
    estimator = experiment.estimator
    maps = np.empty((len(estimator.pixels), 3, 3, DRAWS), dtype=np.float32)
    maps[:] = sky[:, estimator.pixels].T[:, :, None, None]
    ours = estimator.bandpowers(estimator.pseudo_spectra(maps).astype(np.float64), bins)[0, 0, 0]
    seconds = (time.process_time() - start) / (3 * DRAWS)

    read = np.zeros_like(sky)
    read[:, estimator.pixels] = sky[:, estimator.pixels]
    options = {"lmax": LMAX, "lmax_mask": LMAX, "n_iter": iterations, "purify_b": purify_b}
    job = {"mask": mask, "iqu": read, "edges": bins.edges} | options
    ((workspaces, per_map, theirs),) = namaster.call((namaster.timed, job))
    difference = np.abs(ours - theirs).max(axis=1) / np.abs(theirs).max(axis=1)
    return {
        "speedup_vs_namaster": per_map / seconds,
        "namaster_seconds_per_map": per_map,
        "namaster_seconds_for_workspaces": workspaces,
        "largest_difference": float(difference.max()),
    }


def measure() -> dict[str, Any]:
    if not namaster.PYTHON:
        sys.exit("Install NaMaster (namaster on conda-forge), or set NAMASTER_PYTHON.")
    keep_freed_memory()  # as in every job
    np.random.seed(0)  # noqa: NPY002
    sky = hp.synfast(lcdm()[:4], NSIDE, lmax=LMAX, new=True)
    # Compiled code is loaded once for a job, as NaMaster is imported once.
    small = Experiment(parse_config({"nside": 8, "bins": [2, 24], "estimator": "master"}), Path())
    small.estimator.pseudo_spectra(np.ones((len(small.pixels), 3, 1, 1), dtype=np.float32))
    return {name: compare(sky, **case) for name, case in CASES.items()}


if __name__ == "__main__":
    harness.main(measure)

"""The shipped config's 150 GHz band with its full matrix: the time, and how each method compares.

It builds in results-accuracy, and a second call reuses that.
"""

import harness  # isort: skip

import os
from typing import Any

import numpy as np
import yaml
from datasets import many_data_sets

import modemix
from modemix.products.validation import read_validation
from modemix.report.summary import condition_numbers
from modemix.spectra import SPECTRA, Array
from modemix.stages.run import Run, last_run
from modemix.transfer.columns.average import stack
from modemix.transfer.validation import compare

PAIR, DATA_SETS = "150x150", 200
#: Each kind of matrix from its own skies, and the same number for every column.
AS_IN_THE_PAPER = {
    "precision": None,
    "realizations": 64,
    "sampling": "stratified",
    "control_variate": True,
    "validation": {"lcdm": 256, "dust": 256},
    "jobs": {"columns": 30, "realizations": 128, "receivers": "all"},
}


def _worst(ratios: Array) -> list[float]:
    """The largest departure from 1, in per cent, in bin 1 and in the others."""
    percent = 100 * np.abs(np.atleast_2d(ratios) - 1)
    return [float(percent[:, 0].max()), float(percent[:, 1:].max())]


def _interpolation(run: Run) -> dict[str, Any]:
    """Each scheme's bandpowers over the full matrix's, for TT, EE and BB through all 36 blocks."""
    config, figures = run.config, {}
    full, nodes = modemix.read_matrix(run.matrix.file(PAIR, "full")), np.array(config.nodes)
    columns = stack(run.average.read("interp", PAIR)).mean

    def bandpowers(values: Array, name: str) -> Array:
        cl = full.inputs(run.experiment.test_spectra(name))
        return config.binning.average(np.tensordot(values, cl, 2)[:3])

    for method in ("shift", "fourier", "model"):
        values = run.experiment.interpolator(PAIR, method).matrix(nodes, columns)
        figures[method] = {
            f"{name} {spectrum}": _worst(ratios)
            for name in ("lcdm", "dust")
            for spectrum, ratios in zip(
                SPECTRA, bandpowers(values, name) / bandpowers(full.values, name), strict=False
            )
        }
    return figures


def _validation(run: Run) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for name, pairs in read_validation(run.validate.output())["tests"].items():
        for kind, predicted in pairs[PAIR]["predicted"].items():
            ratio, _, pull = compare(pairs[PAIR]["simulated"], predicted)
            figures[f"{name} {kind}"] = {
                **{SPECTRA[s]: np.round(ratio[s], 3).tolist() for s in range(3)},
                "rms_pull_of_all_six": np.sqrt((pull**2).mean(axis=1)).round(2).tolist(),
            }
    return figures


def measure() -> dict[str, Any]:
    folder = harness.ROOT / "results-accuracy"
    settings = yaml.safe_load((harness.ROOT / "config.yaml").read_text())
    settings |= AS_IN_THE_PAPER | {"observer": settings["observer"] | {"thin": "auto"}}
    folder.mkdir(exist_ok=True)
    os.chdir(folder)
    correlated = modemix.read_theory(harness.ROOT / "workflow/modemix/sky/lcdm_r0.03.txt")[:, :400]
    correlated[3:] = [[0.4], [0.3], [-0.3]] * np.sqrt(correlated[[0, 1, 0]] * correlated[[1, 2, 2]])
    table = np.column_stack([np.arange(400), *correlated])
    np.savetxt("correlated.txt", table, header="C_l in uK^2\nell " + " ".join(SPECTRA))
    settings["validation"]["correlated"] = {"skies": 256, "spectrum": "correlated.txt"}
    settings["matrices"].append("full")
    settings["aliasing"] = False  # as in the paper, whose skies end at the band limit
    settings["receivers"] = [one for one in settings["receivers"] if one["band"] == 150]
    seconds = harness.snakemake(folder, settings, cores=2)
    run = last_run("results")
    assert run
    matrices = {
        kind: modemix.read_matrix(run.matrix.file(PAIR, kind)) for kind in ("binned", "interp")
    }
    return {
        "minutes_on_two_cores": seconds / 60,
        "interp_over_full_percent": _interpolation(run),
        "simulated_over_predicted": _validation(run),
        "condition": {kind: condition_numbers(matrix) for kind, matrix in matrices.items()},
        "noisy_splits": many_data_sets(run, DATA_SETS),
    }


if __name__ == "__main__":
    harness.main(measure)

"""examples/spider-laptop.yaml as a real run on two cores, and from it the full matrix's cost.

It builds in results-laptop, and a second call reuses that.
"""

import harness  # isort: skip

import json
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np
import planning
import psutil
import yaml

from modemix.stages.run import Run, last_run
from modemix.stages.simulate.sums_file import read_sums
from modemix.transfer.columns.column import ELL
from modemix.transfer.columns.sums import ColumnAverage

FOLDER = harness.ROOT / "results-laptop"
SETTINGS = yaml.safe_load((harness.ROOT / "examples/spider-laptop.yaml").read_text())
SETTINGS["results"] = "results"
PAIR, PAPERS_SKIES = "150x150", 100
UNTHINNED = {"sampling": "stratified", "realizations": 64, "jobs": {"columns": 3}}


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


def _seconds(rule: str, pattern: str) -> float:
    paths = Path("results/work/jobs", rule).glob(f"{pattern}.json")
    return sum(json.loads(path.read_text())["core_seconds"] for path in paths)


def _full_matrix(run: Run) -> dict[str, float]:
    """The run's own nodes, scaled to every column. All those below `exact_below` were run."""
    config, hours = run.config, dict.fromkeys(("reobserve", "mask_alone"), 0.0)
    below, nodes = config.interp.exact_below, np.array(config.nodes)
    scale = (config.input_length - below) / (nodes >= below).sum()
    for batch in (batch for batch in run.batches if batch.family == ELL):
        weight = np.mean([scale if one.low >= below else 1 for one in batch.members])
        for rule in hours:
            hours[rule] += float(weight) * _seconds(rule, batch.name) / 3600
    columns = (config.input_length - 2) / len(nodes)
    hours["gather"] = columns * (_seconds("average", "*.interp") + _seconds("matrix", "interp"))
    hours["gather"] /= 3600
    return hours | {"core_hours": sum(hours.values()), "share_of_columns_run": 1 / columns}


def _errors(run: Run) -> dict[str, Any]:
    """The stated errors of each sky's bandpowers in per cent, beside those of 100 Gaussian skies.

    The latter are from the scatter of the test skies through the mask alone.
    """
    config, figures = run.config, {}
    for name, column in zip(config.validation, run.plan.column_sets["tests"], strict=True):
        plain, cl = ColumnAverage(column), run.experiment.test_spectra(name)
        for batch in (batch for batch in run.batches if column.label in batch.pieces):
            plain.add(*read_sums(run.mask_alone.output(batch.name), column.label))
        found = plain.result()[-1][0]
        mean, deviations = (
            config.binning.average(run.experiment.estimator.from_pseudo(one.astype(np.float64)))
            for one in (found.mean, found.deviations)
        )
        scatter = np.linalg.norm(deviations, axis=0) * np.sqrt(column.count / PAPERS_SKIES)
        errors = {"paper": scatter / mean}
        for kind in ("binned", "interp"):
            matrix = run.matrix.read(PAIR, kind)
            predicted = matrix.bandpowers(matrix.apply(cl), config.binning)
            errors[kind] = matrix.apply_error(cl, bins=config.binning) / predicted
        for s, spectrum in enumerate(("TT", "EE", "BB")):
            figures[f"{name} {spectrum}"] = {
                key: np.round(100 * np.abs(error[s]), 2).tolist() for key, error in errors.items()
            }
    return figures


def measure() -> dict[str, Any]:
    measured, jobs, run = run_once(), harness.records(FOLDER), last_run("results")
    assert run
    measured["core_hours"] = sum(job["core_seconds"] for job in jobs) / 3600
    plan, full = planning.plan_of(FOLDER), _full_matrix(run)
    with tempfile.TemporaryDirectory() as name:
        years = planning.extrapolation(Path(name), UNTHINNED, (0.06, 0.18))
    unthinned = 8766 * years["extrapolated_core_years"]
    return {
        "run": measured,
        "plan_over_measured": {
            "core_hours": plan["core_hours"] / measured["core_hours"],
            "memory": plan["peak_memory_mb"] / max(job["peak_mb"] for job in jobs),
        },
        "full_matrix": full,
        "unthinned": {"core_hours": unthinned, "over_thinned": unthinned / full["core_hours"]},
        "stated_error_percent": _errors(run),
    }


if __name__ == "__main__":
    harness.main(measure)

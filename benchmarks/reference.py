"""TOAST as a slow pipeline with a ground filter that the stand-in lacks, and 60 maps of it.

They are of ΛCDM, or of ΛCDM and dust in turn.
TOAST's own observation matrix makes them, and its exact columns are the truth.
"""

import harness  # isort: skip

import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import modemix
from modemix.sky.models import tensor

os.environ.setdefault("TOAST_LOGLEVEL", "WARNING")
sys.path.append(str(harness.ROOT / "examples/observers/toast"))
import pipeline
import slow_pipeline
from prepare import prepare

PAIR = "150x150"
SETTINGS = {
    "nside": 32,
    "mask": {"ra": [34, 62], "dec": [-60, -14]},
    "bins": [8, 28, 48, 68],
    "buffer": 28,
    "matrices": ["full"],
    "sampling": "stratified",
    "realizations": 200,  # enough for every column to be exact
    "receivers": [{"name": "telescope", "band": 150, "fwhm": 60}],
    "estimator": {"theta_max": 30},
    "validation": {},
    "jobs": {"columns": 10, "realizations": 200, "receivers": "all"},
}
#: Whether the plate spins, and the order of the ground filter that the stand-in lacks.
CASES = {
    "plate, order 15": (True, 15),
    "no plate, order 5": (False, 5),
    "no plate, order 15": (False, 15),
}
#: With the spectra that are shown of each. No draws are of the last two.
SKIES = {
    "dust": (modemix.dust(95), "EE BB"),
    "lcdm": (modemix.lcdm(), "EE BB"),
    "synchrotron": (modemix.dust(95) * (np.arange(96) / 80 + 1e-9) ** -0.52, "BB"),
    "tensors": (tensor(96), "BB"),
}


def _exact(observer: Any) -> modemix.TransferMatrix:
    return modemix.measure(SETTINGS | {"observer": observer}, progress=False)[PAIR]["full"]


def _per_bin(bandpowers: np.ndarray, unfiltered: np.ndarray) -> np.ndarray:
    """Today's practice: each bin's 6 × 6 of filtered over unfiltered, on the mask's prediction."""
    real, _, plain = bandpowers.transpose(0, 3, 2, 1)
    return np.einsum("byx,xb->yb", real @ np.linalg.inv(plain), unfiltered)


def _figures(folder: Path, unfiltered: modemix.TransferMatrix) -> dict[str, Any]:
    reference = {"observer": {"kind": "matrix", "path": str(folder / "toast_obs_matrix.npz")}}
    truth = _exact(reference["observer"])
    stand_in = {"pointing": str(folder / "pointing-telescope.h5"), "order": 3, "abscissa": "time"}
    settings = SETTINGS | {"observer": stand_in}
    run = harness.finished(folder, settings | {"reference": reference})
    bins, found = run.config.binning, run.matrix.read(PAIR, "full")
    own, warnings = run.matrix.read_stand_in(PAIR, "full"), run.reference.read()[1]
    drawn = run.reference_spectra.read()[:, :, 0].mean(axis=0, dtype=float)
    drawn, figures = run.experiment.estimator.bandpowers(drawn, bins), dict[str, Any]()
    run = harness.finished(
        folder, settings | {"reference": reference | {"spectrum": ["lcdm", "dust"]}}
    )
    both = run.matrix.read(PAIR, "full")
    for sky, (cl, spectra) in SKIES.items():
        true = bins.average(truth.apply(cl))
        rows = {
            "uncorrected, %": bins.average(own.apply(cl)) / true - 1,
            "from lcdm, %": bins.average(found.apply(cl)) / true - 1,
            "its stated error, %": found.apply_error(cl, bins=bins) / true,
            "from both, %": bins.average(both.apply(cl)) / true - 1,
            "their stated error, %": both.apply_error(cl, bins=bins) / true,
            "per-bin function, %": _per_bin(drawn, bins.average(unfiltered.apply(cl))) / true - 1,
        }
        for spectrum in spectra.split():
            s = modemix.SPECTRA.index(spectrum)
            figures[f"{sky} {spectrum}"] = {
                key: (100 * row[s]).tolist() for key, row in rows.items()
            }
    return figures | {"warnings": warnings}


def measure() -> dict[str, Any]:
    pipeline.NSIDE, unfiltered, figures = SETTINGS["nside"], _exact("identity"), {}
    for label, (spins, order) in CASES.items():
        slow_pipeline.GROUND["ground_filter_order"] = order
        simulate = partial(slow_pipeline.simulate, hwp_rpm=7.3 if spins else None)
        with tempfile.TemporaryDirectory() as folder:
            prepare(simulate(), Path(folder), **slow_pipeline.GROUND)
            figures[label] = _figures(Path(folder), unfiltered)
    return figures


if __name__ == "__main__":
    harness.main(measure)

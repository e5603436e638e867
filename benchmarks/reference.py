"""TOAST as a slow pipeline with a ground filter that the stand-in lacks, and 60 maps of it.

The truth is the exact columns of TOAST's own observation matrix.
"""

import harness  # isort: skip

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import modemix
from modemix.transfer.trust import cautions

sys.path.append(str(harness.ROOT / "examples/observers/toast"))
import pipeline
from prepare import prepare

PAIR = "150x150"
SETTINGS = {
    "nside": 32,
    "mask": {"ra": [30, 66], "dec": [-62, -12]},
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


def _exact(observer: Any) -> modemix.TransferMatrix:
    return modemix.measure(SETTINGS | {"observer": observer}, progress=False)[PAIR]["full"]


def _per_bin(bandpowers: np.ndarray, unfiltered: np.ndarray) -> np.ndarray:
    """Today's practice: each bin's 6 × 6 of filtered over unfiltered, on the mask's prediction."""
    real, _, plain = bandpowers.transpose(0, 3, 2, 1)
    return np.einsum("byx,xb->yb", real @ np.linalg.inv(plain), unfiltered)


def measure() -> dict[str, Any]:
    pipeline.NSIDE = SETTINGS["nside"]
    data = pipeline.simulate(sample_rate=4)
    pipeline.simulated = lambda: data
    figures: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(data, folder, **pipeline.GROUND)
        truth = _exact({"kind": "matrix", "path": str(folder / "toast_obs_matrix.npz")})
        unfiltered = _exact("identity")
        reference = {"observer": {"kind": "python", "function": "pipeline:with_ground_filter"}}
        pointing = {"pointing": str(folder / "pointing-telescope.h5"), "abscissa": "time"}
        for label, stand_in in (
            ("polynomial", pointing | {"order": 3}),
            ("mask alone", "identity"),
        ):
            run = harness.finished(
                folder, SETTINGS | {"observer": stand_in, "reference": reference}
            )
            bins, found = run.config.binning, run.matrix.read(PAIR, "full")
            own, comparisons = run.matrix.read_stand_in(PAIR, "full"), run.reference.read()[0]
            drawn = run.reference_spectra.read()[:, :, 0].mean(axis=0, dtype=float)
            drawn = run.experiment.estimator.bandpowers(drawn, bins)
            for sky, cl, spectra in (
                ("dust", modemix.dust(95), "EE BB"),
                ("lcdm", modemix.lcdm(), "BB"),
            ):
                true = bins.average(truth.apply(cl))
                rows = {
                    "uncorrected, %": bins.average(own.apply(cl)) / true - 1,
                    "corrected, %": bins.average(found.apply(cl)) / true - 1,
                    "stated error, %": found.apply_error(cl, bins=bins) / true,
                    "per-bin function, %": _per_bin(drawn, bins.average(unfiltered.apply(cl)))
                    / true
                    - 1,
                }
                if sky in comparisons[PAIR].shape_errors:
                    rows["expected for its shape, %"] = comparisons[PAIR].shape_errors[sky][0]
                for spectrum in spectra.split():
                    s = modemix.SPECTRA.index(spectrum)
                    each = {key: (100 * values[s]).tolist() for key, values in rows.items()}
                    figures[f"{label}, {sky} {spectrum}"] = each
            figures[f"{label}, warnings"] = len([*cautions(comparisons)])
    return figures


if __name__ == "__main__":
    harness.main(measure)

"""The total covariance, the null tests and the fit of r, over 200 simulated data sets each."""

import harness  # isort: skip

import tempfile
from pathlib import Path
from typing import Any

from honesty import data_sets, error_figures, fit_figures, honesty

SETS = 200
SETTINGS = {
    "nside": 64,
    "bins": {"start": 8, "width": 25, "count": 6},
    "buffer": 34,
    "sampling": "stratified",
    "realizations": 128,
    "control_variate": True,
    "interp": {"exact_below": 24},
    "receivers": [{"name": "a", "band": 95, "fwhm": 82}, {"name": "b", "band": 150, "fwhm": 58}],
    "observer": {"flight": {"sweeps": 2100, "detectors": 12, "sample_rate": 5, "flag_pairs": True}},
    "jobs": {"columns": 50, "realizations": 256, "receivers": "all"},
}
ONE, TWO = ["150"], ["95", "150"]
#: The bands, the splits, whether the noise is 1/f, the input r, and the number of test skies.
CASES = [
    (ONE, 4, False, 0.03, 256),
    (ONE, 14, False, 0.03, 256),
    (TWO, 4, False, 0.03, 256),
    (TWO, 14, False, 0.03, 256),
    (TWO, 4, True, 0.03, 256),
    (ONE, 14, True, 0.03, 256),
    (ONE, 4, False, 0, 256),
    (TWO, 4, False, 0, 256),
    (TWO, 4, False, 0.03, 0),
]


def measure() -> dict[str, Any]:
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed, (bands, splits, stripes, r, skies) in enumerate(CASES):
            data = {"simulate": {"noise": 3, "r": r, "dust": 5}}
            settings = SETTINGS | {"data": data, "validation": {"lcdm": skies}}
            run = harness.finished(Path(folder), settings)
            each = honesty(data_sets(run, bands, splits, SETS, stripes=stripes, seed=seed))
            name = f"{len(bands)} band, {splits} splits, r {r}" + ", 1/f" * stripes
            # Only the fiducial's own data sets should match its covariance.
            own = error_figures(each) if r else {}
            figures[name + ", no test skies" * (not skies)] = own | fit_figures(each, r)
    return figures


if __name__ == "__main__":
    harness.main(measure)

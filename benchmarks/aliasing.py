"""100 skies that healpy averaged from a grid 8 times finer, with and without `aliasing`."""

import harness  # isort: skip

from typing import Any

import healpy as hp
import numpy as np

import modemix
from modemix.bandpowers.covariance.positive import solve
from modemix.sky.beams import pixel_window

NSIDE, FINE, SKIES, LMAX = 32, 256, 100, 511
SETTINGS = {
    "nside": NSIDE,
    "bins": [8, 24, 40, 56],
    "buffer": 40,
    "sampling": "stratified",
    "realizations": 64,
    "interp": {"exact_below": 16},
    "observer": "identity",
    "receivers": [{"name": "telescope", "fwhm": 60}],
    "jobs": {"columns": 100},
}
ANALYSES = {
    "PolSpice": {},
    "pure B": {
        "mask": {"ra": [0, 100], "dec": [-60, -10], "apodize": 15},
        "estimator": {"kind": "master", "purify_b": True},
    },
}


def measure() -> dict[str, Any]:
    np.random.seed(0)  # noqa: NPY002
    cl, rng, figures = modemix.lcdm(), np.random.default_rng(0), {}
    beam = hp.gauss_beam(np.radians(1), LMAX) * pixel_window(FINE, LMAX)[0]
    smooth = cl[:4, : LMAX + 1] * beam**2
    skies = [hp.ud_grade(hp.synfast(smooth, FINE, new=True), NSIDE) for _ in range(SKIES)]
    splits = [{150: sky + rng.normal(0, 0.05, (4, *sky.shape))} for sky in skies]
    for name, analysis in ANALYSES.items():
        for aliasing in (False, True):
            config = SETTINGS | analysis | {"aliasing": aliasing}
            matrices = modemix.measure(config, progress=False)
            each = [modemix.analyze(config, one, matrices=matrices) for one in splits]
            off = np.array([(one.cl - one.predict(cl)).ravel() for one in each])
            error = np.hypot(off.std(axis=0) / SKIES**0.5, each[0].matrix_error.ravel())
            chi2 = [x @ solve(one.total_covariance, x) for x, one in zip(off, each, strict=True)]
            r = [modemix.fit(one, dust=False).r for one in each]
            figures[f"{name}, aliasing {aliasing}"] = {
                "largest bias in errors of the mean": np.abs(off.mean(axis=0) / error).max(),
                "chi2 per bandpower": np.mean(chi2) / off.shape[1],
                "mean r, and its error": [np.mean(r), np.std(r) / SKIES**0.5],
            }
    return figures


if __name__ == "__main__":
    harness.main(measure)

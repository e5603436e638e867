"""Without purification most of BB is E, which the mask leaks at its edge."""

import healpy as hp
import numpy as np

import modemix

NSIDE, SKIES = 16, 80
SETTINGS = {
    "nside": NSIDE,
    "mask": {"ra": [0, 160], "dec": [-65, 5], "apodize": 20},
    "bins": [10, 21, 32],
    "buffer": 16,
    "pixel_window": False,
    "matrices": ["binned", "interp"],
    "realizations": 4,
    "interp": {"exact_below": 2},
    "validation": {},
    "estimator": "master",
    "observer": "identity",
    "receivers": [{"name": "a", "fwhm": 240}],
    "jobs": {"columns": 30},
    "data": {"dust": 0},
}


def test_leaked_e_meets_only_the_noise_at_the_edge():
    """Two sets of faint noise lie on each sky. Taking the leakage as even gives a ratio of 1.3."""
    matrices, rng = modemix.measure(SETTINGS, progress=False), np.random.default_rng(0)
    np.random.seed(0)  # noqa: NPY002
    stated, scatter = [], []
    for _ in range(SKIES):
        sky = hp.synfast(modemix.lcdm()[:4, : 3 * NSIDE], NSIDE, new=True, fwhm=np.radians(4))
        noisy = sky + 0.003 * rng.normal(size=(2, 4, *sky.shape))
        one, two = (modemix.analyze(SETTINGS, {"150": own}, matrices=matrices) for own in noisy)
        stated.append(one.error[0, 2] ** 2)
        scatter.append((one.cl - two.cl)[0, 2] ** 2 / 2)
    ratio = np.mean(np.divide(scatter, stated)) ** -0.5
    assert abs(np.log(ratio)) < 3 * (2 * np.size(scatter)) ** -0.5

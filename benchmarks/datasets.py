"""Corrected bandpowers over many simulated data sets: their bias, and their error bars."""

from typing import Any

import numpy as np

from modemix.bandpowers.leakage import POLARIZED
from modemix.bandpowers.white_noise import split_noise
from modemix.experiment.simulated_data import simulated_skies
from modemix.spectra import SPECTRA
from modemix.stages.run import Run


def many_data_sets(run: Run, count: int) -> dict[str, Any]:
    """For the last band of a finished run that simulates data from its fiducial.

    The bias is over new skies and new noise, in units of the joint error of their mean and of the
    matrix. Error bars hold noise alone, so they are compared with new noise on one sky.
    """
    config, band = run.config, run.config.bands[-1]
    assert config.data
    assert config.data.simulate
    maps, leaked, inverses = simulated_skies(run.experiment, run.plan.splitting, band, count)
    maps -= config.data.simulate.subtract_leakage * leaked * POLARIZED[:, None]
    analysis, rng = run.bandpowers.analysis([band]), np.random.default_rng(0)

    def data_set(sky: int) -> np.ndarray:
        noise = split_noise(inverses, depth, config.nside, rng)[..., 0]
        return (maps[..., sky] + noise)[None]

    depth = config.data.simulate.noise
    spectra = (analysis.correction.cross_spectra(data_set(sky)) for sky in range(count))
    skies = [*map(analysis.correction.of_spectra, spectra)]
    noises = [analysis(data_set(0)) for _ in range(count)]
    found = np.array([one["cl"][0] for one in skies])
    error = np.hypot(found.std(axis=0, ddof=1) / count**0.5, skies[0]["matrix_error"][0])
    pulls = (found.mean(axis=0) - config.binning.average(run.experiment.fiducial)) / error
    stated = np.mean([one.error[0] ** 2 for one in noises], axis=0)
    ratios = np.sqrt((stated / np.var([one.cl[0] for one in noises], axis=0, ddof=1)).mean(axis=1))
    return {
        "largest_bias_in_sigma": dict(zip(SPECTRA, np.abs(pulls).max(axis=1), strict=True)),
        "stated_over_scatter": dict(zip(SPECTRA[:4], ratios, strict=False)),
    }

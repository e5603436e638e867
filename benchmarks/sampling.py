"""Stratified beside Gaussian skies, and the control variate beside none, on the built-in flight.

A gain is the ratio of error² × skies. Errors are summed over the outputs, and are taken from the
exact column. Bins are too large to sum exactly, so there they are the scatter of whole rounds.
"""

import harness  # isort: skip

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import modemix
from modemix.config import parse_config
from modemix.estimate.mask import longitude_span
from modemix.experiment.experiment import Experiment
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Exact, Gaussian, Sampling, Stratified, classes_for, stratify
from modemix.sky.skies import DrawnSkies, Draws
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import MODES, Array

BLOCKS = {"TT→TT": (0, 0), "EE→EE": (1, 1), "BB→BB": (2, 2), "EE→BB": (1, 2)}
BUDGET, GAUSSIAN_SKIES, ROUNDS, CONTROL_SEEDS = 100, 600, 24, 3


class Simulator:
    def __init__(self) -> None:
        self.experiment = Experiment(parse_config({}, "benchmark"), Path())
        self.observer = self.experiment.observer(self.experiment.config.receivers[-1])
        self.classes = classes_for(longitude_span(self.experiment.weights[0]))

    def spectra(self, sampling: Sampling, multipoles: Multipoles, count: int) -> Array:
        """Each sky's response, (count, block, ℓ)."""
        steps = [range(count)[first : first + 2 * BUDGET] for first in range(0, count, 2 * BUDGET)]
        return np.concatenate([self._spectra(sampling, multipoles, indices) for indices in steps])

    def _spectra(self, sampling: Sampling, multipoles: Multipoles, indices: range) -> Array:
        experiment = self.experiment
        alm = sampling.draw(multipoles, [1, multipoles.low], indices)[None]
        draws = Draws("", multipoles, indices, mode_amplitudes(experiment.fiducial), lambda: alm)
        beam = experiment.beam(experiment.config.receivers[-1], multipoles.high)
        skies = DrawnSkies(experiment.config.nside, [draws], MODES, beam)
        maps = self.observer.observe(skies, experiment.pixels)
        cl = experiment.estimator.from_pseudo(
            experiment.estimator.pseudo_spectra(maps.reshape(len(maps), 3, 3, -1))
        )
        return np.stack([cl[:, a, a, b] for a, b in BLOCKS.values()], axis=1).astype(np.float64)

    def gains(self, multipoles: Multipoles) -> dict[str, Any]:
        sampling, count = stratify(multipoles, BUDGET, self.classes)
        if not isinstance(sampling, Stratified):
            return {"exact_with_skies": count}
        size, gaussian = sampling.round_size, self.spectra(Gaussian(), multipoles, GAUSSIAN_SKIES)
        rounds = self.spectra(sampling, multipoles, ROUNDS * size)
        rounds = rounds.reshape(ROUNDS, size, *rounds.shape[1:]).mean(axis=1)
        if multipoles.high - multipoles.low == 1:
            exact = self.spectra(Exact(), multipoles, multipoles.real_coefficients).mean(axis=0)
            plain, ours = (((one - exact) ** 2).mean(axis=0) for one in (gaussian, rounds))
        else:
            average = self.experiment.config.binning.average
            plain, ours = (average(one).var(axis=0, ddof=1) for one in (gaussian, rounds))
        gains = plain.sum(axis=1) / (size * ours.sum(axis=1))
        return dict(zip(BLOCKS, gains.tolist(), strict=True))


def control_gains(ells: list[int]) -> dict[str, Any]:
    """The stated variances of stratified columns without the control variate, over those with it.

    They are summed over the output multipoles, and then again over the output's bandpowers.
    """
    settings = {
        "matrices": ["interp"],
        "interp": {"nodes": ells, "band_centers": False, "exact_below": 2},
        "receivers": [{"name": "r6", "fwhm": 29}],
        "sampling": "stratified",
        "realizations": 128,
    }
    bins, variances = parse_config({}).binning, np.zeros((2, len(ells), len(BLOCKS), 2))
    for seed, on in product(range(CONTROL_SEEDS), (False, True)):
        changed = settings | {"seed": seed, "control_variate": on}
        matrix = modemix.measure(changed, progress=False)["150x150"]["interp"]
        for (row, ell), (index, (source, output)) in product(
            enumerate(ells), enumerate(BLOCKS.values())
        ):
            cl = np.zeros((6, matrix.input_length))
            cl[source, ell] = 1
            errors = (matrix.apply_error(cl, bins=one)[output] for one in (None, bins))
            variances[int(on), row, index] += [(error**2).sum() for error in errors]
    return {
        f"ℓ={ell}": dict(zip(BLOCKS, gains.tolist(), strict=True))
        for ell, gains in zip(ells, variances[0] / variances[1], strict=True)
    }


def measure() -> dict[str, Any]:
    simulator = Simulator()
    columns = {f"ℓ={ell}": Multipoles(ell, ell + 1) for ell in (20, 70, 145, 295)}
    columns |= {f"bin {low}–{low + 24}": Multipoles(low, low + 25) for low in (8, 58, 133, 283)}
    return {
        "gain": {name: simulator.gains(multipoles) for name, multipoles in columns.items()},
        "control_variate_gain": control_gains([70, 145, 295]),
    }


if __name__ == "__main__":
    harness.main(measure)

"""Remake the shipped ΛCDM tables with CAMB: `python -m modemix.sky.make_lcdm`."""

from typing import Any

import numpy as np

from modemix.files.tables.spectra import write_spectra
from modemix.sky.theory import LCDM_R, LCDM_TABLE, TENSOR_TABLE
from modemix.spectra import Array, Spectra

LMAX, TENSOR_LMAX = 3000, 1500
# Planck 2018's best fit, and the paper's tensor-to-scalar ratio.
PARAMETERS = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.1200,
    "mnu": 0.06,
    "tau": 0.0544,
    "As": 2.1e-9,
    "ns": 0.9649,
    "r": LCDM_R,
}


def _results() -> Any:
    import camb

    settings = camb.set_params(**PARAMETERS, WantTensors=True, lmax=LMAX, lens_potential_accuracy=1)
    settings.max_l_tensor, settings.max_eta_k_tensor = TENSOR_LMAX, 3000
    return camb.get_results(settings)


def _six(four: Array) -> Spectra:
    return np.vstack([four.T, np.zeros((2, len(four)))])


def compute() -> Spectra:
    """Lensed scalar plus tensor C_ℓ in μK²."""
    return _six(_results().get_total_cls(LMAX, CMB_unit="muK", raw_cl=True))


def compute_tensor() -> Spectra:
    """The tensor part of those, for r = 1."""
    return _six(_results().get_tensor_cls(TENSOR_LMAX, CMB_unit="muK", raw_cl=True)) / LCDM_R


if __name__ == "__main__":
    settings = ", ".join(f"{key}={value}" for key, value in PARAMETERS.items())
    for path, cl, what in (
        (LCDM_TABLE, compute(), "Lensed LCDM"),
        (TENSOR_TABLE, compute_tensor(), "Tensors per unit r,"),
    ):
        rounded = np.vectorize(lambda value: float(f"{value:.6e}"))(cl)
        note = f"{what} from CAMB, in uK^2: {settings}"
        write_spectra(path, np.arange(cl.shape[1]), rounded, notes=[note])

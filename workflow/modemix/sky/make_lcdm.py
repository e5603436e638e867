"""Remake the shipped ΛCDM tables with CAMB: `python -m modemix.sky.make_lcdm`."""

from typing import Any

import numpy as np

from modemix.files.tables.spectra import write_spectra
from modemix.sky.theory import LCDM_LMAX, LCDM_R, LCDM_TABLE, TAIL_TABLE, TENSOR_TABLE, lcdm
from modemix.spectra import Array, Spectra

LMAX, TENSOR_LMAX = 3000, 1500
_TAIL_STEP, _JOINED_OVER = 10, 500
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


def compute_tail() -> tuple[Array, Spectra]:
    """Some multipoles from `LMAX` on, and their C_ℓ. They need more accurate lensing.

    The small step from the end of the first table is faded out.
    """
    import camb

    settings = camb.set_params(**PARAMETERS | {"r": 0}, lmax=LCDM_LMAX, lens_potential_accuracy=8)
    cl = _six(camb.get_results(settings).get_lensed_scalar_cls(CMB_unit="muK", raw_cl=True))
    ell = np.arange(LMAX, LCDM_LMAX + 1, _TAIL_STEP)
    step = np.outer(lcdm(LMAX)[:, -1] - cl[:, LMAX], np.maximum(1 - (ell - LMAX) / _JOINED_OVER, 0))
    falling = cl[[0, 1, 2, 1, 1, 1]]
    return ell, cl[:, ell] + step * falling[:, ell] / falling[:, LMAX, None]


if __name__ == "__main__":
    settings = ", ".join(f"{key}={value}" for key, value in PARAMETERS.items())
    for path, (ell, cl), what in (
        (LCDM_TABLE, (np.arange(LMAX + 1), compute()), "Lensed LCDM"),
        (TENSOR_TABLE, (np.arange(TENSOR_LMAX + 1), compute_tensor()), "Tensors per unit r,"),
        (TAIL_TABLE, compute_tail(), "The tail of lensed LCDM"),
    ):
        rounded = np.vectorize(lambda value: float(f"{value:.6e}"))(cl)
        note = f"{what} from CAMB, in uK^2: {settings}"
        write_spectra(path, ell, rounded, notes=[note])

"""Remake the shipped ΛCDM table with CAMB: `python -m modemix.sky.make_lcdm`."""

import numpy as np

from modemix.files.spectra import write_spectra
from modemix.sky.theory import LCDM_TABLE
from modemix.spectra import Spectra

LMAX = 3000
# Planck 2018's best fit, and the paper's tensor-to-scalar ratio.
PARAMETERS = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.1200,
    "mnu": 0.06,
    "tau": 0.0544,
    "As": 2.1e-9,
    "ns": 0.9649,
    "r": 0.03,
}


def compute() -> Spectra:
    """Lensed scalar plus tensor C_ℓ in μK²."""
    import camb

    settings = camb.set_params(**PARAMETERS, WantTensors=True, lmax=LMAX, lens_potential_accuracy=1)
    settings.max_l_tensor, settings.max_eta_k_tensor = 1500, 3000
    total = camb.get_results(settings).get_total_cls(LMAX, CMB_unit="muK", raw_cl=True)
    return np.vstack([total.T, np.zeros((2, LMAX + 1))])


if __name__ == "__main__":
    rounded = np.vectorize(lambda value: float(f"{value:.6e}"))(compute())
    note = "Lensed LCDM from CAMB, in uK^2: " + ", ".join(f"{k}={v}" for k, v in PARAMETERS.items())
    write_spectra(LCDM_TABLE, np.arange(LMAX + 1), rounded, notes=[note])

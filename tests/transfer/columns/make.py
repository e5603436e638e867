"""Simulate the columns that test_real_columns.py reads. It takes some minutes."""

from pathlib import Path

import numpy as np

import modemix
from modemix.config import parse_config
from modemix.sky.theory import dust, lcdm

HERE = Path(__file__).parent
COMMON = {"matrices": ["interp"], "sampling": "stratified"}
#: A flight with the shipped mask, filter, estimator and nodes, and one sky for every a_ℓm.
EXACT = COMMON | {
    "nside": 64,
    "bins": {"start": 8, "width": 25, "count": 5},
    "buffer": 59,
    "realizations": 400,
    "receivers": [{"name": "a", "fwhm": 29}],
    "observer": {"flight": {"sweeps": 600, "detectors": 12, "sample_rate": 20, "flagged": 0}},
}
#: The size at which docs/accuracy.md gives its figures.
NOISY = COMMON | {
    "nside": 128,
    "buffer": 76,
    "receivers": [{"name": f"r{index}", "fwhm": 29} for index in (4, 5, 6)],
}


def theories(length):
    return np.array([lcdm()[:, :length], dust(length - 1)])


def columns_of(settings):
    return modemix.measure(settings)["150x150"]["interp"].definition.columns.mean


def save_exact(every, nodes):
    """The nodes' columns, and the pseudo-spectra of each theory through every column."""
    observed = np.einsum("mstl,ksm->ktl", every, theories(len(every) + 2)[..., 2:])
    columns = every[np.array(nodes) - 2].astype(np.float32)
    np.savez_compressed(HERE / "exact.npz", nodes=nodes, columns=columns, observed=observed)


def save_noisy(columns):
    """Only the blocks that TT→TT, EE→EE and BB→BB are made of."""
    used = np.zeros((6, 6, 1), dtype=np.float32)
    used[0, 0] = used[1:3, 1:3] = 1
    np.savez_compressed(HERE / "noisy.npz", columns=np.where(used, columns, 0).astype(np.float32))


if __name__ == "__main__":
    save_exact(columns_of(EXACT | {"interp": {"exact_below": 192}}), parse_config(EXACT).nodes)
    save_noisy(columns_of(NOISY))

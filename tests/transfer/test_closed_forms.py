"""Whole runs whose matrices are known in closed form."""

import ducc0
import healpy as hp
import numpy as np
import pytest
from running import SMALL, build, matrix_of
from scipy import stats

from modemix.spectra import MODE_PAIRS
from modemix.transfer.columns.average import DEVIATIONS

BARE = SMALL | {
    "bins": [2, 12],
    "buffer": 0,
    "matrices": ["full"],
    "receivers": [{"name": "a"}],
    "pixel_window": False,
    "observer": "identity",
    "estimator": "anafast",
}
ANGLE = 0.3
ROTATION = f"""
import numpy as np

def rotate(maps, receiver):
    turned = (maps[:, 1] + 1j * maps[:, 2]) * np.exp(2j * {ANGLE})
    return np.stack([maps[:, 0], turned.real, turned.imag], axis=1)
"""


def mask_kernels(mask, rows, columns):
    """MASTER's coupling from Wigner 3j symbols, by (input, output)."""
    power = hp.anafast(mask, lmax=rows + columns, iter=0)
    kernels = np.zeros((3, rows, columns))
    for out, ell in np.ndindex(rows, columns):
        if min(out, ell) >= 2:
            first, scalar = ducc0.misc.wigner3j_int(out, ell, 0, 0)
            spin = ducc0.misc.wigner3j_int(out, ell, 2, -2)[1]
            third = first + np.arange(len(scalar))
            weight, odd = (2 * third + 1) * power[third], (out + ell + third) % 2
            terms = [scalar**2, spin**2 * (1 - odd), spin**2 * odd]
            kernels[:, out, ell] = (2 * ell + 1) / (4 * np.pi) * (terms @ weight)
    return dict(zip([("TT", "TT"), ("EE", "EE"), ("EE", "BB")], kernels, strict=True))


@pytest.mark.parametrize("sampling", ["gaussian", "stratified"])
def test_columns_of_the_identity_are_the_mask_kernel(tmp_path, sampling):
    run = build(tmp_path, BARE | {"sampling": sampling, "realizations": 200})
    matrix = matrix_of(run, "full")
    for (source, target), expected in mask_kernels(run.experiment.weights[0], 48, 12).items():
        block = {"input": source, "output": target}
        difference = (matrix.block(**block) - expected)[2:, 2:]
        if sampling == "stratified":
            assert np.abs(difference).max() < 1e-5 * expected.max()
            assert not matrix.error(**block).any()
        else:
            pulls = difference / matrix.error(**block)[2:, 2:]
            assert np.abs(pulls).max() < stats.t.isf(0.005 / pulls.size, DEVIATIONS)
            # The rows of a column are correlated, so only its 10 columns count as independent.
            low, high = stats.chi2.interval(0.99, 10)
            assert low < 10 * (pulls**2).mean() < high


def test_a_rotation_gives_all_36_blocks(tmp_path):
    (tmp_path / "rotation.py").write_text(ROTATION)
    observer = {"kind": "python", "function": f"{tmp_path}/rotation.py:rotate"}
    exact = {"sampling": "stratified", "realizations": 30, "check_observer": False}
    sky = {"nside": 32, "lmax": 20, "mask": "full_sky", "observer": observer}
    matrix = matrix_of(build(tmp_path, BARE | exact | sky), "full")
    cos, sin = np.cos(2 * ANGLE), np.sin(2 * ANGLE)
    turn, mixing = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]]), np.zeros((6, 6))
    for source, (a, b) in enumerate(MODE_PAIRS):
        covariance = np.zeros((3, 3))
        covariance[a, b] = covariance[b, a] = 1
        mixing[:, source] = [(turn @ covariance @ turn.T)[pair] for pair in MODE_PAIRS]
    expected = np.einsum("oi,lm->olim", mixing, np.eye(21, 12) * (np.arange(12) >= 2))
    assert np.abs(matrix.values - expected).max() < 1e-3


def test_the_function_of_a_beam_is_its_square(tmp_path):
    settings = {"nside": 32, "mask": "full_sky", "receivers": [{"name": "a", "fwhm": 600}]}
    exact = {"sampling": "stratified", "realizations": 140, "matrices": ["function", "binned"]}
    run = build(tmp_path, BARE | settings | exact | {"lmax": 20, "fiducial": "dust"})
    beam = hp.gauss_beam(np.radians(10), 11, pol=True).T[:3]
    expected = np.array([beam[a] * beam[b] for a, b in MODE_PAIRS])
    function = matrix_of(run, "function").function
    np.testing.assert_allclose(function.total[:, 2:], expected[:, 2:], rtol=2e-3)
    np.testing.assert_allclose(function.filter[:, 2:], 1, rtol=2e-3)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from modemix import Bins, InputError, TransferMatrix, bin_matrix
from modemix.errors import ConvergenceError
from modemix.transfer.uncertainty import Uncertainty

LENGTH = 60
ELL = np.arange(LENGTH)
SMOOTH = np.outer([100, 1, 0.1, 5, 0.01, 0.2], (ELL >= 2) * (1 + 0.3 * np.cos(ELL / 9)))


def blurring(width, seed=0):
    """A Gaussian blur along ℓ, and a little mixing between the spectra."""
    blur = np.exp(-0.5 * ((ELL[:, None] - ELL) / width) ** 2) * (ELL >= 2)
    mixing = np.eye(6) + 0.01 * np.random.default_rng(seed).normal(size=(6, 6))
    values = np.einsum("oi,lm->olim", mixing, blur / blur.sum(axis=0).max())
    return TransferMatrix("full", values, Uncertainty.from_deviations(values[None][:0]), SMOOTH)


@given(st.integers(0, 1000), st.sampled_from(["direct", "tsvd", "bicgstab"]))
def test_each_method_inverts_a_well_conditioned_matrix(seed, method):
    matrix, cl = blurring(0.5, seed), SMOOTH * np.random.default_rng(seed).uniform(1, 2, LENGTH)
    found = matrix.solve(matrix.apply(cl), method, tolerance=1e-10)
    np.testing.assert_allclose(found, cl, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("option", [{"rank": 12}, {"cutoff": 1e-2}])
def test_tsvd_is_numpys_pseudo_inverse(option):
    matrix = blurring(4)
    block, observed = matrix.block(input="EE", output="EE")[2:, 2:], matrix.apply(SMOOTH)
    values = np.linalg.svd(block, compute_uv=False)
    rank = option.get("rank") or (values > 1e-2 * values[0]).sum()
    expected = np.linalg.pinv(block, rcond=0.999 * values[rank - 1] / values[0]) @ observed[1, 2:]
    found = matrix.solution(observed, "tsvd", spectra="ee", **option)
    np.testing.assert_allclose(found.cl[1, 2:], expected, rtol=1e-8)
    assert (found.rank, found.condition > 1e10) == (rank, True)


@pytest.mark.parametrize("method", ["tsvd", "bicgstab"])
def test_what_the_matrix_cannot_see_comes_back_from_the_guess(method):
    matrix = blurring(4)
    ripple = 0.05 * SMOOTH * (-1) ** ELL * np.exp(-0.5 * ((ELL - 30) / 5) ** 2)
    found = matrix.solve(matrix.apply(SMOOTH), method, guess=SMOOTH + ripple)
    np.testing.assert_allclose(
        found[:, 2:] / SMOOTH[:, 2:], 1 + (ripple / (SMOOTH + 1e-99))[:, 2:], atol=1e-3
    )


def test_failure_to_converge_is_an_error():
    matrix = blurring(4)
    noisy = matrix.apply(SMOOTH) * np.random.default_rng(0).normal(1, 0.05, (6, LENGTH))
    with pytest.raises(ConvergenceError, match="did not converge"):
        matrix.solve(noisy, "bicgstab", max_iterations=5)


def test_guard_bins_hold_the_fiducial():
    binned = bin_matrix(blurring(4), Bins((10, 20, 30)))
    changed = SMOOTH * np.where((ELL >= 10) & (ELL < 30), 1.5, 1)
    assert len(binned.ell_in) == 4
    np.testing.assert_allclose(binned.solve(binned.apply(changed)), binned.bins.average(changed))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda j: j.apply(SMOOTH[:, :30]), "theory.*29"),
        (lambda j: j.apply(SMOOTH[:5]), "theory.*shape"),
        (lambda j: j.apply(SMOOTH * np.where(ELL == 9, np.nan, 1)), "theory.*9"),
        (lambda j: j.solve(SMOOTH * np.where(ELL == 9, np.inf, 1)), "observed.*9"),
        (lambda j: j.solve(SMOOTH, "direct"), "condition number"),
        (lambda j: j.solve(SMOOTH, "lu"), "direct, tsvd, bicgstab"),
        (lambda j: j.solve(SMOOTH, rank=0), "rank"),
        (lambda j: j.solve(SMOOTH, spectra=[]), "spectra"),
        (lambda j: j.block(input="EE", output="XX"), "XX"),
        (lambda j: bin_matrix(j, Bins((10, 20, 30))).solve(np.ones((6, 3))), "2 bins"),
        (lambda j: bin_matrix(j, Bins((10, 70))), "lower bins"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(blurring(4))

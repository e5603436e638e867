"""F_ℓ of a known smooth gain, seen through a mask."""

import healpy as hp
import numpy as np
import pytest

import modemix
from modemix.bins import Bins
from modemix.estimate.interface import MaskedEstimator
from modemix.estimate.linear import Anafast
from modemix.estimate.polspice import PolSpice, PolSpiceKind
from modemix.files.maps.masks import box_mask
from modemix.sky.theory import lcdm
from modemix.transfer.binning import bin_shapes
from modemix.transfer.function import SmoothFit, dense_kernel, transfer_function

ELL, BINS, INSIDE = np.arange(192), Bins(tuple(range(8, 160, 25))), slice(30, 158)
PATCH = np.array([box_mask(64, (18, 80), (-55, -15))] * 2)
SHAPES = bin_shapes(lcdm()[:, :192])
BEAM = np.array([hp.gauss_beam(np.radians(1), 191) ** 2] * 6)


def high_pass(ell):
    return ell**2 / (ell**2 + 20.0**2)


def kernel_of(estimator):
    return dense_kernel(estimator.mask_kernel(191), estimator.operator, 192)


@pytest.fixture(scope="module")
def kernel():
    return kernel_of(MaskedEstimator(PolSpice(), PATCH, 191))


def mean_of(kernel):
    return np.tensordot(kernel, high_pass(ELL) * BEAM * SHAPES, 2)


def error_of(found, inside=INSIDE, spectra=slice(None)):
    return np.abs(found[spectra, inside] / (high_pass(ELL) * BEAM)[spectra, inside] - 1).max()


@pytest.mark.parametrize("linear", [PolSpice(), PolSpice("cosine", 50, 50, False), Anafast()])
def test_exact_spectra_give_the_gain(linear):
    kernel = kernel_of(MaskedEstimator(linear, PATCH, 191))
    assert error_of(SmoothFit(kernel, SHAPES, BEAM, BINS)(mean_of(kernel))) < 0.01


def test_no_beam_or_bins_are_needed(kernel):
    assert error_of(transfer_function(mean_of(kernel), kernel, SHAPES)) < 0.01


@pytest.mark.parametrize("period", [7, 8, 9])
def test_a_ripple_in_the_mean_is_left_out_and_its_bandpowers_are_kept(kernel, period):
    observed = mean_of(kernel) * (1 + 0.05 * (ELL > 30) * np.sin(2 * np.pi * ELL / period))
    found = SmoothFit(kernel, SHAPES, BEAM, BINS)(observed)
    assert error_of(found) < 0.015
    predicted = BINS.average(np.tensordot(kernel, found * SHAPES, 2))
    np.testing.assert_allclose(predicted, BINS.average(observed), rtol=1e-4)


def test_an_estimators_own_beam_and_nlmax_leave_the_gain_as_it_is(tmp_path):
    kernel = kernel_of(PolSpiceKind(beam=80, nlmax=90).for_mask(PATCH, 191, tmp_path))
    found = SmoothFit(kernel, SHAPES, BEAM, Bins((8, 33, 58, 83)))(mean_of(kernel))
    assert error_of(found, slice(30, 83), [0, 1, 3, 4, 5]) < 0.003
    # So near nlmax, BB holds leakage from E above it, where EE's gain is only extrapolated.
    assert error_of(found, slice(30, 83), [2]) < 0.02


def test_on_the_full_sky_a_sharp_cut_stays_sharp():
    kernel, cut = np.eye(6 * 192).reshape(6, 192, 6, 192), BEAM * (ELL >= 40)
    found = SmoothFit(kernel, SHAPES, BEAM, BINS)(cut * SHAPES)
    np.testing.assert_allclose(found, cut, atol=1e-8)


@pytest.mark.thorough
def test_simulated_skies_give_a_smooth_gain():
    gain = np.sqrt(high_pass(np.arange(96)))

    def observer(maps, receiver):
        alms = (hp.map2alm(sky, lmax=95, iter=1) for sky in maps)
        return np.array([hp.alm2map([hp.almxfl(one, gain) for one in alm], 32) for alm in alms])

    settings = {"nside": 32, "bins": [8, 28, 48, 68], "buffer": 12, "matrices": ["function"]}
    settings |= {"receivers": [{"name": "a", "fwhm": 120}], "fiducial": "dust"}
    settings |= {"sampling": "stratified", "realizations": 48, "check_observer": False}
    found = modemix.measure(settings, observer, progress=False)["150x150"]["function"].function
    ratio = found.filter[:, 25:64] / gain[25:64] ** 2
    assert np.abs(ratio - 1).max() < 0.05
    # A ripple of 1% with a period of 7 has second differences of 0.0075.
    assert np.abs(np.diff(ratio, 2)).max() < 0.002

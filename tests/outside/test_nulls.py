"""Null tests of splits that are filtered each in its own way, and the example with Planck."""

import null_tests
import numpy as np
import pytest
import with_planck
from honesty import bias_pulls, honesty
from hypothesis import given
from hypothesis import strategies as st

import modemix
from modemix.bandpowers.nulls import NullTest, chi_squared_probability, null_verdict, uniformity

SETS = 60


@pytest.fixture(scope="module")
def splits():
    return null_tests.Splits(16, 4)


def verdict(found):
    return null_verdict(found.nulls, [*found.pairs], found.spectra)


@pytest.mark.xdist_group("nulls")
@pytest.mark.parametrize(
    "kind", [null_tests.white, pytest.param(null_tests.stripes, marks=pytest.mark.thorough)]
)
def test_the_probabilities_are_uniform_and_the_sky_is_kept_out_of_the_noise(splits, kind):
    found = splits.figures(kind, SETS)
    # A data set's three tests are worth two, and both sets on a sky share its TT.
    assert (np.abs(found["mean probability"] - 0.5) < 3.5 * (12 * SETS) ** -0.5).all()
    assert (found["share below 0.05"] < 0.05 + 3.5 * (0.05 / SETS) ** 0.5).all()
    # The scatter of two bins is from 60 differences.
    assert (np.abs(np.log(found["noise-only error over scatter"])) < 3.5 * (2 * SETS) ** -0.5).all()


@pytest.mark.xdist_group("nulls")
def test_without_skies_through_the_splits_sound_data_fail_in_tt(splits):
    maps = splits.sky() + 0.1 * splits.noise(null_tests.white)
    found, without = splits.analyzed(maps), null_tests.Splits(16, 4, split_skies=0).analyzed(maps)
    assert verdict(found)[0]
    assert "as a whole they are uniform" in verdict(found)[1]
    assert (without.error[0, 0] > 5 * found.error[0, 0]).all()
    assert np.abs(found.nulls["even_odd"].expected[0, 0]).min() > 0


@pytest.mark.xdist_group("nulls")
@pytest.mark.parametrize("name", ["TT", "BB"])
def test_a_false_signal_of_five_sigma_in_half_of_the_splits_is_caught(splits, name):
    """These bins have some ten modes, so the fault also raises the noise that is measured."""
    each = (splits.with_a_fault(name).nulls["first_second"] for _ in range(5))
    assert np.median([null.chi_squared(0, name)[2] for null in each]) < 0.01


def nulls_with(pulls):
    unit = np.eye(6)[None]
    return {str(i): NullTest((0, 1), one.reshape(1, 6, 1), unit) for i, one in enumerate(pulls)}


def test_probabilities_that_are_all_a_little_low_or_high_fail_as_a_whole():
    pulls = np.random.default_rng(0).normal(size=(40, 6))
    assert uniformity(nulls_with(pulls), modemix.SPECTRA)[1] > 0.05
    for changed in np.clip(1.6 * pulls, -1.8, 1.8), 0.5 * pulls:
        passes, text = null_verdict(nulls_with(changed), ["150x150"], modemix.SPECTRA)
        assert not passes
        assert "240 probabilities are not uniform" in text


@given(st.integers(1, 40), st.floats(0.1, 1))
def test_more_variance_keeps_the_mean_of_chi_squared_and_adds_to_its_variance(freedom, share):
    chi2 = np.geomspace(1e-6, 1e5, 4000)
    tail = np.array([chi_squared_probability(one, freedom, share * freedom) for one in chi2])
    mean, square = np.trapezoid(tail, chi2), np.trapezoid(2 * chi2 * tail, chi2)
    assert mean == pytest.approx(freedom, rel=1e-3)
    assert square - mean**2 == pytest.approx((2 + share) * freedom, rel=1e-2)


@pytest.mark.thorough
def test_the_example_has_no_bias_and_true_errors(tmp_path, monkeypatch):
    """At half its resolution, and with 40 data sets."""
    maker, count = with_planck.make_maps, 40
    wide = {band: (name, 2 * fwhm, *rest) for band, (name, fwhm, *rest) in maker.BANDS.items()}
    for name, value in {"NSIDE": 16, "FINE": 128, "LMAX": 127, "BANDS": wide}.items():
        monkeypatch.setattr(maker, name, value)
    settings = with_planck.settings_in(tmp_path)
    settings |= {"nside": 16, "bins": [10, 20, 30], "buffer": 18, "validation": {"lcdm": 128}}
    settings["receivers"] = [one | {"fwhm": 2 * one["fwhm"]} for one in settings["receivers"]]
    settings["precision"]["sigma"] = 0.2
    found = honesty(with_planck.data_sets(settings, tmp_path, count))
    # That is one chance in a hundred, for 108 bandpowers.
    assert np.nanmax(np.abs(bias_pulls(found))) < 4.3
    assert abs(found["chi2"].mean() - 1) < 0.1 + 3 * found["chi2"].std() / count**0.5
    pulls = (found["r"] - with_planck.R) / found["r_error"]
    assert abs(pulls.mean()) < 3 / count**0.5
    assert abs(pulls.std() - 1) < 3 / (2 * count) ** 0.5

"""A covariance of neighbouring bins, against the dense one that few bandpowers get."""

from pathlib import Path

import many_bands
import numpy as np
import pytest
import sacc
from cobaya.likelihoods.base_classes import CMBlikes
from hypothesis import given
from hypothesis import strategies as st

import modemix
from modemix import InputError
from modemix.bandpowers.covariance import blocks
from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.covariance.positive import solve, standardized
from modemix.bandpowers.layout import some_bands
from modemix.config import parse_config
from modemix.report import data_figures, tables
from modemix.spectra import dl_factor

pytestmark = pytest.mark.xdist_group("blocks")
NSIDE, BANDS = 16, [78, 140, 280]
FIXTURE = Path(__file__).parents[1] / "data/bandpowers-3"


@given(st.integers(1, 5), st.integers(3, 6), st.integers(0, 2**31))
def test_neighbours_are_made_positive_and_solve_as_their_dense_matrix(slots, bins, seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(slots * bins, slots * bins + 2)) + 2 * rng.normal(
        size=slots * bins + 2
    )
    factor *= 10 ** rng.uniform(-6, 6, (slots * bins, 1))
    whole = BinBlocks.from_dense(factor @ factor.T, np.arange(slots))
    np.testing.assert_array_equal(whole.dense(), factor @ factor.T)
    near = BinBlocks(whole.values[:, :2].copy(), whole.slots).make_positive()
    np.testing.assert_array_equal(near.values[:, 0], whole.values[:, 0])
    sigma, correlation = standardized(near.dense())
    assert np.linalg.eigvalsh(correlation)[0] > 0
    values = sigma * rng.normal(size=len(sigma))
    found = near.solve(values.reshape(slots, bins)).ravel()
    np.testing.assert_allclose(correlation @ (sigma * found), values / sigma, atol=1e-8)


@pytest.fixture(scope="module")
def analyzed(tmp_path_factory):
    """Gives the bandpowers of one data set, with at most so many in a dense covariance."""
    folder = tmp_path_factory.mktemp("blocks")
    lean = {"estimator": "master", "max_maps": 100, "bins": [4, 12, 20, 28, 36, 44]}
    one, settings = (many_bands.settings_for(folder, NSIDE, own) | lean for own in ([100], BANDS))
    kinds = modemix.measure(one, many_bands.reobserve, progress=False)["100x100"]
    splits = many_bands.splits_of(NSIDE, BANDS, 1)

    def analyze(most, **data):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(blocks, "MOST_DENSE", most)
            own = settings | {"data": {"dust": many_bands.DUST, **data}}
            matrices = many_bands.matrices_for(settings, kinds)
            return modemix.analyze(own, splits, many_bands.reobserve, matrices)

    return analyze


@pytest.fixture(scope="module")
def dense(analyzed):
    return analyzed(10**6)


@pytest.fixture(scope="module")
def near(analyzed):
    return analyzed(0)


def test_neighbours_give_the_errors_and_the_fit_of_the_dense_covariance(dense, near):
    np.testing.assert_array_equal(near.cl, dense.cl)
    np.testing.assert_allclose(near.error, dense.error, rtol=0.01)
    # One sample variance is from 2,200 pairs of skies, which give an error to 1.5%.
    assert np.abs(near.total_error / dense.total_error - 1)[..., 1:].max() < 0.08
    ours, theirs = modemix.fit(near), modemix.fit(dense)
    assert ours.r == pytest.approx(theirs.r, abs=0.2 * theirs.r_error)
    assert ours.r_error == pytest.approx(theirs.r_error, rel=0.1)
    whole = standardized(near.total_covariance)[1].reshape(36, 5, 36, 5)
    assert not whole[:, 0, :, 2:].any()
    assert np.abs(whole - standardized(dense.total_covariance)[1].reshape(whole.shape)).max() < 0.15
    assert np.linalg.eigvalsh(whole.reshape(180, 180))[0] > 0
    residual = (near.cl - near.predict(near.fiducial)).ravel()
    chi2 = residual @ solve(near.total_covariance, residual)
    assert float(tables.goodness(near)[1][-1]) == pytest.approx(chi2, abs=0.06)


@pytest.mark.parametrize("most", [0, 10**6])
def test_data_spectra_keeps_those_and_their_values(analyzed, dense, tmp_path, most):
    found = analyzed(most, spectra="bb, EE")
    assert found.spectra == ("EE", "BB")
    np.testing.assert_array_equal(found.cl[:, 1:3], dense.cl[:, 1:3])
    assert np.isnan([found.cl[:, [0, 3, 4, 5]], found.total_error[:, [0, 3, 4, 5]]]).all()
    np.testing.assert_allclose(found.error[:, 1:3], dense.error[:, 1:3], rtol=0.01)
    modemix.write_likelihood(tmp_path, found)
    cl = modemix.lcdm(47) * dl_factor(np.arange(48))
    for name in ("gaussian", "hl"):
        likelihood = CMBlikes({"dataset_file": str(tmp_path / f"cobaya/{name}.dataset")})
        theory = dict(zip(map(str.lower, modemix.SPECTRA), cl, strict=True))
        assert -np.inf < likelihood.log_likelihood(theory) < 0
    assert data_figures.correlation(found).axes[0].images[0].get_size() == (60, 60)


@pytest.mark.parametrize(
    ("spectra", "cure"), [(["BB", "XY"], "List some"), ("TE", "Add EE and TT")]
)
def test_spectra_that_cannot_be_chosen_are_refused(spectra, cure):
    with pytest.raises(InputError, match=f"data.spectra.*{cure}"):
        parse_config({"data": {"simulate": {}, "spectra": spectra}})


def test_blocks_are_stored_as_they_are_and_other_codes_get_bb(near, tmp_path, monkeypatch, caplog):
    modemix.write_bandpowers(tmp_path / "near.fits", near)
    again = modemix.read_bandpowers(tmp_path / "near.fits")
    for name in ("covariance", "total_covariance"):
        np.testing.assert_array_equal(getattr(again, name), getattr(near, name))
        np.testing.assert_array_equal(getattr(again.asymmetry, name), getattr(near.asymmetry, name))
    monkeypatch.setattr("modemix.bandpowers.handed_on.MOST_HANDED_ON", 24)
    modemix.write_likelihood(tmp_path, again)
    assert "hold only BB below ℓ = 36" in caplog.text
    written = sacc.Sacc.load_fits(str(tmp_path / "total.sacc"))
    expected = near.total_covariance.reshape(near.cl.shape * 2)[:, 2, :4, :, 2, :4]
    np.testing.assert_allclose(written.covariance.dense, expected.reshape(24, 24), rtol=1e-10)


def test_bandpowers_of_format_3_open_whole():
    found = modemix.read_bandpowers(FIXTURE / "bandpowers.fits")
    with np.load(FIXTURE / "expected.npz") as expected:
        np.testing.assert_array_equal(found.cl, expected["cl"])
        np.testing.assert_array_equal(found.total_covariance, expected["total_covariance"])


def test_four_bands_stand_for_many():
    assert some_bands("abc") == list("abc")
    assert some_bands("abcdefghij") == list("adgj")


def test_white_fields_give_the_errors_of_the_bins_above_the_lowest(analyzed, dense, monkeypatch):
    monkeypatch.setattr("modemix.bandpowers.covariance.drawn.low_reach", lambda bands: 2)
    white = analyzed(0)
    # The last bin lies at the pixels' limit, where one band's leakage does not stand for another's.
    assert np.abs(white.total_error / dense.total_error - 1)[..., 2:4].max() < 0.08

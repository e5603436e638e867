"""From split maps to corrected bandpowers."""

import healpy as hp
import numpy as np
import pytest
import sacc
from datasets import many_data_sets
from running import SMALL, build

import modemix
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.experiment.simulated_data import simulated_skies
from modemix.experiment.splitting import Splitting
from modemix.observe.interface import MapSkies, all_pixels
from modemix.sky.theory import dust, lcdm

pytestmark = pytest.mark.xdist_group("data")
SETTINGS = SMALL | {
    "bins": [8, 20, 32],
    "sampling": "stratified",
    "realizations": 100,
    "matrices": ["binned", "full"],
    "observer": {"flight": {"sweeps": 400, "detectors": 8, "sample_rate": 4}},
    "data": {"simulate": {"noise": 10}},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return build(tmp_path_factory.mktemp("data"), SETTINGS)


@pytest.mark.thorough
def test_bandpowers_are_unbiased_and_their_errors_are_the_scatter(run):
    found = many_data_sets(run, 300)
    assert max(found["largest_bias_in_sigma"].values()) < 3
    assert list(found["stated_over_scatter"].values()) == pytest.approx([1] * 4, abs=0.15)


def test_splits_of_their_own_signal_add_up_to_the_whole_flight(run):
    data = {"data": {"simulate": {"split_signal": True}}}
    whole = simulated_skies(run.experiment, Splitting(), "150")[0][0]
    of_splits = Experiment(parse_config(SETTINGS | data), None)
    maps, _, inverses = simulated_skies(of_splits, Splitting(), "150")
    seen = (inverses[..., 0, 0] > 0).all(axis=0)
    normals = np.linalg.inv(inverses[:, seen])
    summed = np.linalg.solve(normals.sum(axis=0), (normals @ maps[:, seen]).sum(axis=0))
    assert seen.sum() > 20
    assert not np.allclose(maps[0, seen], whole[seen], atol=1)
    np.testing.assert_allclose(summed, whole[seen], atol=1e-4 * np.abs(whole).max())


def test_sacc_windows_times_the_theory_give_our_prediction(run):
    ours = modemix.read_bandpowers(run.bandpowers.output())
    file = sacc.Sacc.load_fits(str(run.bandpowers.output().with_name("bandpowers.sacc")))
    np.testing.assert_allclose(file.covariance.dense, ours.covariance)
    for s, name in enumerate(["00", "ee", "bb", "0e", "eb", "0b"]):
        ell, cl, rows = file.get_ell_cl(f"cl_{name}", "band150", "band150", return_ind=True)
        window = file.get_bandpower_windows(rows)
        np.testing.assert_array_equal(ell, ours.bins.centers)
        # A change to this spectrum alone, from the fiducial.
        theory = lcdm()[:, window.values]
        theory[s] += dust(47)[0]
        residual = ours.cl[0, s] - ours.predict(theory)[0, s]
        np.testing.assert_allclose(cl - theory[s] @ window.weight, residual, rtol=1e-9)
    assert (ours.windows[0, 1, :, 1] < -1e-3).any(), "true windows ring; bin weights do not"


def test_the_true_template_removes_the_leakage_to_rounding(run, tmp_path):
    sky = np.zeros((1, 3, hp.nside2npix(16)), dtype=np.float32)
    sky[0, 0] = 50 * np.random.default_rng(0).normal(size=sky.shape[2])
    observer = run.experiment.observer(run.config.receivers[0])
    observed = observer.observe(MapSkies(sky), all_pixels(16))[..., 0].T
    hp.write_map(tmp_path / "true.fits", sky[0, 0], column_units="uK")
    for index in range(4):
        hp.write_map(tmp_path / f"split {index}.fits", observed, column_units="uK")
    data = {"splits": {150: f"{tmp_path}/split*.fits"}}
    template = {"template": {"map": f"{tmp_path}/true.fits", "fwhm": 60}}
    settings, found = SETTINGS | {"results": f"{tmp_path}/results", "realizations": 2}, []
    for more in ({}, template):
        finished = build(tmp_path, settings | {"data": data | more})
        found.append(modemix.read_bandpowers(finished.bandpowers.output()).observed[0])
    leaking, cleaned = found
    np.testing.assert_allclose(cleaned[0], leaking[0], rtol=1e-5)
    assert (np.abs(cleaned[1:3]) < 1e-8 * np.abs(leaking[1:3])).all()

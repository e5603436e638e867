"""`modemix.analyze`: the workflow's bandpowers, in memory."""

import pickle
from dataclasses import replace
from itertools import combinations

import healpy as hp
import leaky
import numpy as np
import pytest
from running import SMALL, assert_same_bandpowers, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.cli import main

pytestmark = pytest.mark.xdist_group("analyze")
BANDS = ("95", "150")
SETTINGS = SMALL | {
    "bins": [8, 20, 32],
    "matrices": ["binned", "interp", "function"],
    "interp": {"exact_below": 4},
    "receivers": [{"name": "a", "band": 95, "fwhm": 90}, {"name": "b"}, {"name": "c", "weight": 3}],
    "observer": {"kind": "python", "function": f"{leaky.__file__}:by_split", "splits": 4},
    "validation": {"lcdm": 40},
    "jobs": {"columns": 50, "receivers": "all"},
}
PLAIN = SMALL | {
    "nside": 8,
    "mask": "full_sky",
    "estimator": "anafast",
    "observer": "identity",
    "bins": [4, 10, 16, 22],
    "matrices": ["binned", "full"],
    "sampling": "stratified",
    "realizations": 50,
    "receivers": [{"name": "a"}],
    "pixel_window": False,
}


def sky(nside, seed=0, cl=None):
    np.random.seed(seed)  # noqa: NPY002
    return hp.synfast((modemix.lcdm() if cl is None else cl)[:4, : 3 * nside], nside, new=True)


def noisy(maps, count=4, seed=0, rms=0.03):
    return maps + np.random.default_rng(seed).normal(0, rms, (count, *maps.shape[-2:]))


def saved(folder, splits, names=None):
    for name, maps in zip(names or range(len(splits)), splits, strict=True):
        hp.write_map(folder / f"s{name}.fits", maps, column_units="uK", dtype=np.float64)
    return str(folder / "s*.fits")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run on files with a template, its settings, and the splits as arrays."""
    seen = np.array([leaky.by_split(sky(16)[None], "a", split)[0] for split in range(4)])
    arrays = {band: noisy(seen, seed=int(band)) for band in BANDS}
    files = {band: saved(tmp_path_factory.mktemp(band), arrays[band]) for band in BANDS}
    folder = tmp_path_factory.mktemp("run")
    hp.write_map(folder / "template.fits", sky(16)[0], column_units="uK")
    data = {"splits": files, "template": {"map": str(folder / "template.fits")}, "dust": 2}
    return build(folder, SETTINGS | {"data": data}), SETTINGS | {"data": data}, arrays


@pytest.fixture(scope="module")
def plain():
    return modemix.measure(PLAIN, progress=False)


def test_it_gives_the_workflows_bandpowers_from_files_and_from_arrays(finished, monkeypatch):
    run, settings, arrays = finished
    expected = modemix.read_bandpowers(run.bandpowers.output())
    assert_same_bandpowers(modemix.analyze(settings, progress=False), expected)

    before_data = settings | {"data": {**settings["data"], "splits": {}}}
    matrices = pickle.loads(pickle.dumps(modemix.measure(before_data, progress=False)))
    monkeypatch.setattr("modemix.experiment.observing.Observing.__init__", None)
    for _ in range(2):
        assert_same_bandpowers(modemix.analyze(before_data, arrays, matrices=matrices), expected)


def test_it_takes_the_workflows_matrices(finished):
    run, settings, _ = finished
    stored = {
        pair: {kind: matrix_of(run, kind, pair) for kind in run.config.kinds}
        for pair in run.config.pairs
    }
    found = modemix.analyze(settings, matrices=stored)
    expected = modemix.read_bandpowers(run.bandpowers.output())
    np.testing.assert_allclose(found.cl / expected.error, expected.cl / expected.error, atol=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"data": {"simulate": {"dust": 1}}},
        pytest.param(
            {
                "data": {"simulate": {}},
                "observer": SMALL["observer"] | {"thin": 2},
                "aliasing": True,
            },
            marks=pytest.mark.thorough,
        ),
    ],
    ids=["whole", "thinned and aliased"],
)
def test_simulated_data_are_the_workflows(tmp_path, change):
    settings = SMALL | {"interp": {"exact_below": 4}, "bins": [8, 20, 32]} | change
    expected = modemix.read_bandpowers(build(tmp_path, settings).bandpowers.output())
    found = modemix.analyze(settings, progress=False)
    assert_same_bandpowers(found, expected, matrices_dominate="aliasing" in change)


def test_on_the_whole_sky_they_are_healpys_cross_spectra(plain):
    splits = noisy(sky(8))
    found = modemix.analyze(PLAIN, {150: splits}, matrices=plain)
    cross = np.mean([hp.anafast(*two, iter=0) for two in combinations(splits, 2)], axis=0)
    np.testing.assert_allclose(found.observed[0, :3], found.bins.average(cross)[:3], rtol=1e-4)


def test_a_function_keeps_the_configs_other_settings_of_the_observer():
    offset, settings = sky(16), SMALL | {"observer": {"subtract_empty": True}}
    found = modemix.measure(settings, lambda maps, receiver: maps + 0.01 * offset, progress=False)
    expected = modemix.measure(SMALL | {"observer": "identity"}, progress=False)
    assert_same_matrix(found["150x150"]["binned"], expected["150x150"]["binned"])


def test_the_result_is_fitted_written_and_shown(plain, tmp_path):
    found = modemix.analyze(PLAIN, {"150": noisy(sky(8))}, matrices=plain)
    modemix.write_bandpowers(tmp_path / "bandpowers.fits", found)
    again = modemix.read_bandpowers(tmp_path / "bandpowers.fits")
    assert modemix.fit(again).r == pytest.approx(modemix.fit(found).r)
    modemix.write_likelihood(tmp_path, found)
    assert (tmp_path / "cobaya/fit_r.yaml").is_file()
    assert (tmp_path / "bbpower/config.yml").is_file()
    for thing in (found, plain, plain["150x150"]["full"]):
        assert "<table>" in thing._repr_html_()
        assert any(panel.has_data() for panel in thing.plot().axes)


def test_splits_are_sorted_by_their_numbers(plain, tmp_path, caplog):
    splits = noisy(sky(8), 12)
    splits[:6, 1:] += 0.3 * sky(8, 1)[1:]
    settings = PLAIN | {"data": {"null_tests": {"early": [0, 1, 2, 3, 4, 5]}}}
    with caplog.at_level("INFO", "modemix"):
        found = modemix.analyze(settings, {"150": saved(tmp_path, splits)}, matrices=plain)
    expected = modemix.analyze(settings, {"150": splits}, matrices=plain)
    assert_same_bandpowers(found, expected)
    assert found.nulls["early"].chi_squared(0)[2] < 1e-20
    assert "s9.fits, s10.fits" in caplog.text.replace(f"{tmp_path}/", "")


@pytest.mark.parametrize("weights", [1, np.random.default_rng(1).uniform(1, 2, (4, 1, 768))])
def test_a_coadd_among_the_splits_is_refused(plain, tmp_path, weights):
    splits = noisy(sky(8))
    coadd = (weights * splits).sum(axis=0) / (weights * np.ones_like(splits)).sum(axis=0)
    pattern = saved(tmp_path, [*splits, coadd], ["et0", "et1", "et2", "et3", "um"])
    with pytest.raises(InputError, match=r"sum\.fits is a combination of other splits"):
        modemix.analyze(PLAIN, {"150": pattern}, matrices=plain)


@pytest.mark.parametrize(
    ("change", "splits", "message"),
    [
        ({}, None, "splits: there are none"),
        ({}, {"150": np.ones((4, 3, 192))}, "768"),
        ({}, {"220": np.ones((4, 3, 768))}, "220"),
        ({}, {"150": np.ones((1, 3, 768))}, "one map has no spectrum"),
        ({"buffer": 1}, {"150": np.ones((4, 3, 768))}, "buffer is 1, but they were measured"),
    ],
)
def test_bad_input_is_named(plain, change, splits, message):
    with pytest.raises(InputError, match=message):
        modemix.analyze(PLAIN | change, splits, matrices=plain)


def test_a_bad_fit_is_said_first_and_assumptions_are_listed(tmp_path, capsys):
    pickup = np.zeros((4, 24))
    pickup[2, 10:16] = 1e-3
    for index, maps in enumerate(noisy(sky(8) + sky(8, 1, pickup + 1e-30))):
        hp.write_map(tmp_path / f"s{index}.fits", maps)
    settings = PLAIN | {"data": {"splits": {"150": f"{tmp_path}/s?.fits"}}}
    run = build(tmp_path, settings, skip=lambda *_: False)
    page = run.report.output().read_text()
    assert page.index("The model does not fit") < page.index("null tests pass")
    assert "μK is assumed" in page
    assert main(["fit", str(run.results)]) == 0
    assert "The model does not fit" in capsys.readouterr().out.splitlines()[0]

    found = modemix.read_bandpowers(run.bandpowers.output())
    assert modemix.fit(found).problem.count("σ below zero") == 1
    assert "χ² is" in modemix.fit(found, dust=False).problem
    assert "too good" in modemix.fit(replace(found, cl=found.predict(found.fiducial))).problem


def test_the_files_of_a_band_that_is_dropped_go_with_it(tmp_path):
    files = {
        band: saved(tmp_path, noisy(sky(8)), [f"{band}{n}" for n in range(4)]) for band in "ab"
    }
    receivers = [{"name": band, "band": band} for band in files]
    for bands in ("ab", "b"):
        data = {"splits": {band: f"{tmp_path}/s{band}?.fits" for band in bands}}
        run = build(tmp_path, PLAIN | {"receivers": receivers, "data": data})
    assert [path.name for path in run.results.glob("bandpowers/*.txt")] == ["bxb.txt"]


def test_many_data_sets_hear_once_that_the_observer_has_no_splits(caplog):
    matrices = modemix.measure(PLAIN, lambda maps, _: maps, progress=False)
    counts = []
    for seed in range(3):
        modemix.analyze(PLAIN, {"150": noisy(sky(8, seed))}, matrices=matrices)
        counts.append(caplog.text.count("the observer has no splits"))
    assert counts == [2, 2, 2], "the cause, and the bound of its bias"

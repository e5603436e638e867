"""J as the mean over pairs of different splits, which is what the data's bandpowers are."""

import json
import logging
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import healpy as hp
import leaky
import numpy as np
import pytest
import scipy.sparse
from running import SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.observe.timestream.pointing_file import PointingFile
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.sky.beams import gaussian_beam, pixel_window
from modemix.sky.theory import lcdm
from modemix.stages.export import export
from modemix.stages.prepare import checked_run

pytestmark = pytest.mark.xdist_group("split axis")
FLIGHT = {"sweeps": 196, "detectors": 8, "sample_rate": 4, "flagged": 0}
FEW = SMALL | {"results": "results", "realizations": 2, "bins": [2, 48], "check_observer": False}
LEAKY = SMALL | {
    "bins": [8, 20, 32],
    "sampling": "stratified",
    "realizations": 64,
    "control_variate": True,
    "matrices": ["binned", "full"],
    "jobs": {"columns": 50, "receivers": "all"},
}
BY_SPLIT = {"kind": "python", "function": f"{leaky.__file__}:by_split", "splits": leaky.SPLITS}
WHOLE = {"kind": "python", "function": f"{leaky.__file__}:whole"}
SCALE = f"""
import json, sys, healpy
for entry in json.load(open(sys.argv[1]))["maps"]:
    sky = healpy.read_map(entry["input"], field=None)
    healpy.write_map(entry["output"], {leaky.GAINS}[entry["split"]] * sky, column_units="uK")
"""


def data_sets(count):
    """Splits (splits, count, 3, npix) of ΛCDM skies that healpy makes, with noise."""
    np.random.seed(0)  # noqa: NPY002
    window = gaussian_beam(60, 47) * pixel_window(16, 47)
    cl = lcdm()[:4, :48] * window[[0, 1, 1, 0]] * window[[0, 1, 1, 1]]
    skies = np.array([hp.synfast(cl, 16, new=True) for _ in range(count)])
    splits = np.array([leaky.by_split(skies, "a", split) for split in range(leaky.SPLITS)])
    return splits + np.random.default_rng(0).normal(0, 0.01, splits.shape)


def with_files(folder, splits):
    for index, maps in enumerate(splits):
        hp.write_map(folder / f"s{index}.fits", maps, column_units="uK", overwrite=True)
    return {"splits": {150: f"{folder}/s?.fits"}}


@pytest.mark.parametrize("kind", ["python", "command", "maps", "matrix", "in memory"])
def test_every_kind_takes_the_mean_over_pairs_of_different_splits(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    own = {
        "python": {"function": f"{leaky.__file__}:gains"},
        "command": {"command": "{python} scale.py {manifest}"},
        "maps": {"template": "back/{receiver}/{split}/{sky}.fits"},
        "matrix": {"path": "{split}.npz", "ordering": "ring"},
    }
    Path("scale.py").write_text(SCALE)
    for split, gain in leaky.GAINS.items():
        scipy.sparse.save_npz(f"{split}.npz", gain * scipy.sparse.eye_array(3 * 3072, format="csr"))
    splits = {"splits": list(leaky.GAINS)}
    if kind in own:
        settings = FEW | {"observer": {"kind": kind, **own[kind], **splits}}
    if kind == "maps":
        export(checked_run(parse_config(settings), returned_maps=False).plan)
        for entry in json.loads(Path("results/export/manifest.json").read_text())["maps"]:
            Path(entry["output"]).parent.mkdir(parents=True, exist_ok=True)
            sky = hp.read_map(entry["input"], field=None)
            hp.write_map(entry["output"], leaky.GAINS[entry["split"]] * sky, column_units="uK")
    if kind in own:
        found = matrix_of(build(tmp_path, settings))
    else:
        found = modemix.measure(FEW | {"observer": splits}, leaky.gains)["150x150"]["binned"]
    expected = modemix.measure(FEW | {"observer": "identity"})["150x150"]["binned"]
    expected.values[:] *= np.mean([a * b for a, b in permutations(leaky.GAINS.values(), 2)])
    assert_same_matrix(found, expected)


@pytest.mark.parametrize(
    ("observer", "message"),
    [
        ({"kind": "matrix", "path": "one.npz", "splits": 3}, r"Put \{split\} in it"),
        ({"kind": "maps", "template": "{split}/{sky}.fits"}, "List them under splits"),
        (BY_SPLIT | {"splits": ["a", "A"]}, "different names"),
        (BY_SPLIT | {"splits": ["a", "../b"]}, "part of a file name"),
        (WHOLE | {"splits": 2}, r"\(maps, receiver, split\)"),
    ],
)
def test_splits_that_cannot_work_are_refused(tmp_path, monkeypatch, observer, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        build(tmp_path, FEW | {"observer": observer})


def test_200_data_sets_are_unbiased_only_if_the_observer_has_their_splits(tmp_path, caplog):
    splits, pulls = data_sets(200), {}
    data = with_files(tmp_path, splits[:, 0])
    for name, observer in {"by split": BY_SPLIT, "whole": WHOLE}.items():
        with caplog.at_level(logging.WARNING):
            run = build(tmp_path / name, LEAKY | {"observer": observer, "data": data})
        correction = run.bandpowers.analysis(["150"]).correction
        on_mask = splits[..., run.experiment.pixels].transpose(1, 0, 3, 2)
        found = [correction.of_spectra(correction.cross_spectra(maps[None])) for maps in on_mask]
        cl = np.array([one["cl"][0] for one in found])
        stored = modemix.read_bandpowers(run.bandpowers.output())
        bias = cl.mean(axis=0) - stored.bins.average(lcdm())
        pulls[name] = bias / np.hypot(cl.std(axis=0, ddof=1) / 200**0.5, stored.matrix_error[0])
        assert ("split_bias" in stored.info) == ("no splits" in caplog.text) == (name == "whole")
    assert np.abs(pulls["by split"]).max() < 3.5
    assert (pulls["whole"][2] < -3.5).all()
    # One data set's differences are themselves good to about a third in these bins.
    bounds = {name: np.array(bound)[0, 2] for name, bound in stored.info["split_bias"].items()}
    assert (-bias[2] < bounds["temperature"]).all()
    np.testing.assert_allclose(bounds["differences"], -bias[2], rtol=0.7)
    run.report.work()
    assert "all that differs between the splits" in run.report.output().read_text()


@pytest.mark.thorough
def test_a_template_goes_through_each_split_by_itself(tmp_path):
    sky = np.zeros((1, 3, 3072))
    sky[0, 0] = 50 * np.random.default_rng(0).normal(size=3072)
    hp.write_map(tmp_path / "true.fits", sky[0, 0], column_units="uK")
    data = with_files(tmp_path, [leaky.by_split(sky, "a", split)[0] for split in range(4)])
    template = {"template": {"map": f"{tmp_path}/true.fits", "fwhm": 60}}
    settings = SMALL | {"matrices": ["binned", "full"], "realizations": 2, "observer": BY_SPLIT}
    leaking, cleaned = (
        modemix.read_bandpowers(
            build(tmp_path, settings | {"data": data | more}).bandpowers.output()
        ).observed[0]
        for more in ({}, template)
    )
    assert (np.abs(cleaned[1:3]) < 1e-6 * np.abs(leaking[1:3])).all()
    with pytest.raises(InputError, match="each of the data's 4 splits"):
        build(tmp_path, settings | {"data": data | template, "observer": BY_SPLIT | {"splits": 3}})


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """The built-in flight as a pointing file, with each sweep's split."""
    path, scan = tmp_path_factory.mktemp("pointing") / "a.h5", FlightScan(Flight(**FLIGHT), "a")
    blocks = (
        replace(scan.sweep(index, np.arange(4)), splits=label)
        for index, label in enumerate(scan.labels)
    )
    modemix.write_pointing(path, blocks)
    assert np.array_equal(PointingFile(path).labels, scan.labels)
    return str(path)


@pytest.mark.parametrize("splitting", [{"splits": True}, {"splits": "halves"}, {"thin": 2}])
@pytest.mark.thorough
def test_a_pointing_file_is_divided_as_the_flight_that_it_holds(labelled, splitting):
    built_in, from_file = (
        modemix.measure(FEW | {"observer": source | splitting})["150x150"]["binned"]
        for source in ({"flight": FLIGHT}, {"pointing": labelled})
    )
    assert_same_matrix(from_file, built_in)


@pytest.mark.parametrize(
    ("fields", "kept"), [([1, 0, 0], ["TT"]), ([0, 1, 1], ["EE", "BB", "EB"])], ids=["T", "P"]
)
@pytest.mark.thorough
def test_spectra_that_the_splits_lack_are_left_out(tmp_path, fields, kept):
    import sacc

    settings = LEAKY | {"observer": "identity", "realizations": 8}
    found, splits = [], data_sets(1)[:, 0]
    for scale in [1, 1, 1], fields:
        data = with_files(tmp_path, splits * np.array(scale)[:, None])
        run = build(tmp_path, settings | {"data": data})
        found.append(modemix.read_bandpowers(run.bandpowers.output()))
    run.report.work()
    every, some = found
    held = np.isin(["TT", "EE", "BB", "TE", "EB", "TB"], kept)
    assert list(some.spectra) == kept
    for array in some.cl, some.error, some.predict(lcdm()):
        assert np.isnan(array[0, ~held]).all()
    # The mask alone mixes no T with P, so the other spectra are as they were.
    np.testing.assert_allclose(some.cl[0, held], every.cl[0, held], rtol=1e-4)
    # The number of modes is pooled between T and P. Alone, it has 10 degrees of freedom in bin 1.
    np.testing.assert_allclose(some.error[0, held], every.error[0, held], rtol=(2 * 10) ** -0.5)
    file = sacc.Sacc.load_fits(str(run.bandpowers.output().with_name("bandpowers.sacc")))
    assert len(file.get_data_types()) == len(kept)
    assert np.isfinite(file.covariance.dense).all()

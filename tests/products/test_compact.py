"""Compact files read as the matrices that were built, now and in later releases."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import yaml
from astropy.io import fits
from running import ROOT, SMALL, build

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.products.packing import pack, unpack
from modemix.transfer.columns.average import Estimate, stack
from modemix.transfer.definition import FromNodes
from modemix.transfer.interpolation.interpolator import METHOD_VERSIONS

FORMAT_2 = ROOT / "tests/data/format-2"
STORED = ["shift", "fourier", "model", "function"]
BOTH = SMALL | {"matrices": ["interp", "function"], "interp": {"exact_below": 4}}


def assert_identical(found, expected):
    np.testing.assert_array_equal(found.values, expected.values, strict=True)
    for name in ("sigma", "shapes"):
        arrays = (getattr(one.uncertainty, name) for one in (found, expected))
        np.testing.assert_array_equal(*arrays, strict=True)
    assert (found.kind, found.nodes) == (expected.kind, expected.nodes)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"interp": {"exact_below": 4, "method": "fourier"}},
        {"interp": {"exact_below": 4, "method": "model"}, "cross_inputs": "geometric_mean"},
        {"estimator": "anafast", "realizations": 1},
        {"nside": 4, "bins": [3, 6, 9], "sampling": "stratified", "realizations": 200},
        {"estimator": {"theta_max": 40, "beam": 60, "nlmax": 40}, "lmax": 47},
    ],
    ids=["shift", "fourier", "model", "one sky", "exact", "nlmax"],
)
def test_a_file_and_its_export_read_as_the_matrix_that_was_built(tmp_path, change):
    path, export = tmp_path / "compact.fits", tmp_path / "expanded.fits"
    settings = BOTH | {"observer": "identity"} | change
    for built in modemix.measure(settings, progress=False)["150x150"].values():
        modemix.write_matrix(path, built, compact=True)
        modemix.write_matrix(export, modemix.read_matrix(path))
        assert [fits.getval(one, "FORMAT") for one in (path, export)] == [2, 1]
        assert_identical(pickle.loads(pickle.dumps(modemix.read_matrix(path))), built)
        assert_identical(modemix.read_matrix(export), built)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_file_reads_as_it_always_did(name):
    matrix, saved = (
        modemix.read_matrix(FORMAT_2 / f"{name}.fits"),
        np.load(FORMAT_2 / "expected.npz"),
    )
    for method, share in (("apply", 1e-9), ("apply_error", 0.01)):
        found = np.array([getattr(matrix, method)(cl) for cl in saved["inputs"]])
        expected = saved[f"{name} {method}"]
        assert np.abs(found - expected).max() < share * np.abs(expected).max()


def test_every_methods_version_has_a_stored_file():
    headers = [fits.getheader(path) for path in FORMAT_2.glob("*.fits")]
    assert set(METHOD_VERSIONS.items()) <= {(h.get("METHOD"), h.get("METHVER")) for h in headers}


def test_the_workflow_writes_two_kinds_compactly_and_their_errors_are_not_spoilt(tmp_path):
    run = build(tmp_path, BOTH | {"matrices": ["binned", "interp", "function", "full"]})
    formats = [fits.getval(run.matrix.file("150x150", kind), "FORMAT") for kind in run.config.kinds]
    assert formats == [1, 2, 2, 1]
    matrix, bins = run.matrix.read("150x150", "interp"), run.config.binning
    fill_in, nodes = run.experiment.interpolator("150x150", "shift").matrix, np.array(matrix.nodes)
    # Pure E, so that BB's error is all that decoupling leaves.
    cl = matrix.fiducial * np.array([1, 1, 0, 1, 0, 0])[:, None]
    unrounded = [
        bins.average(np.tensordot(fill_in(nodes, deviation.astype(np.float64)), cl, 2))
        for deviation in stack(run.average.read("interp", "150x150")).deviations
    ]
    expected = np.linalg.norm(unrounded, axis=0)
    np.testing.assert_allclose(matrix.apply_error(cl, bins=bins), expected, rtol=0.02)


def test_the_tiny_examples_function_is_under_a_megabyte(tmp_path):
    config = parse_config(yaml.safe_load((ROOT / "examples/tiny.yaml").read_text()))
    shape = (17, len(config.input_bins), 6, 6, config.output_lmax + 1)
    noise = np.random.default_rng(0).normal(size=shape)
    found = Estimate(noise[0], noise[1:].astype(np.float32))
    matrix = Experiment(config, tmp_path).build_matrix("150x150", "function", [], found)
    modemix.write_matrix(tmp_path / "function.fits", matrix, compact=True)
    assert (tmp_path / "function.fits").stat().st_size < 1e6


def test_errors_are_expanded_only_when_used(monkeypatch):
    calls, expand = [], FromNodes.uncertainty
    monkeypatch.setattr(FromNodes, "uncertainty", lambda self: calls.append(1) or expand(self))
    matrix = modemix.read_matrix(FORMAT_2 / "shift.fits")
    cleaned = matrix.without_temperature_leakage()
    cleaned.apply(matrix.fiducial)
    assert not calls
    assert not cleaned.error(input="TT", output="BB").any()
    assert matrix.error(input="TT", output="BB").any()
    assert calls == [1]


def test_reading_loads_no_compiled_code():
    code = (
        f"import sys, modemix; m = modemix.read_matrix({str(FORMAT_2 / 'shift.fits')!r});"
        "m.apply_error(m.fiducial); print({'numba', 'ducc0'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_a_changed_matrix_is_saved_as_it_now_is(tmp_path):
    matrix = modemix.read_matrix(FORMAT_2 / "shift.fits")
    for changed in (
        replace(matrix, values=2 * matrix.values),
        replace(matrix, uncertainty=matrix.uncertainty.times(np.full(matrix.values.shape, 2))),
        matrix.without_temperature_leakage(),
    ):
        modemix.write_matrix(tmp_path / "changed.fits", changed, compact=True)
        assert_identical(modemix.read_matrix(tmp_path / "changed.fits"), changed)


@pytest.mark.parametrize(("card", "value"), [("FORMAT", 99), ("METHVER", 99), ("METHOD", "other")])
def test_a_newer_file_says_so(tmp_path, card, value):
    with fits.open(FORMAT_2 / "shift.fits") as parts:
        parts[0].header[card] = value
        parts.writeto(tmp_path / "new.fits", checksum=True)
    with pytest.raises(InputError, match="newer modemix"):
        modemix.read_matrix(tmp_path / "new.fits")


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("shift", "KERNEL"),
        ("shift", "NODE_DEVIATIONS"),
        ("shift", "ESTIMATOR_PLACES"),
        ("function", "F_TOTAL_DEVIATIONS"),
    ],
)
@pytest.mark.parametrize("damage", ["missing", "a bit"])
def test_a_damaged_file_is_refused(tmp_path, name, part, damage):
    path, content = tmp_path / "bad.fits", bytearray((FORMAT_2 / f"{name}.fits").read_bytes())
    with fits.open(FORMAT_2 / f"{name}.fits") as parts:
        place = parts[part].fileinfo()
    if damage == "missing":
        del content[place["hdrLoc"] : place["datLoc"] + place["datSpan"]]
    else:
        content[place["datLoc"] + 50] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="not a whole modemix"):
        modemix.read_matrix(path)


def test_packing_loses_nothing():
    array = np.array([[0, -1.5, np.nan], [1e-44, np.inf, np.pi]], dtype=np.float32).T
    np.testing.assert_array_equal(unpack(pack(array)), array, strict=True)
    with pytest.raises(ValueError, match="decompress"):
        unpack(pack(array)[:-9])

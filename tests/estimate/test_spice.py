"""The caller of PolSpice, against a stand-in and against files that the real program wrote."""

import shlex
from pathlib import Path

import healpy as hp
import mock_spice
import numpy as np
import pytest

from modemix import InputError
from modemix.estimate.maps import estimate_maps
from modemix.estimate.polspice import PolSpice
from modemix.estimate.spice import Spice

REFERENCE = Path(__file__).parents[1] / "data" / "polspice-reference"
SETTINGS = {"lmax": 128, "window": "cosine", "sigma": 50, "theta_max": 50, "decouple": True}


def read(name):
    return hp.read_map(REFERENCE / f"{name}.fits.gz", field=None, dtype=np.float64)


def reference(name):
    _, tt, ee, bb, te, tb, eb = np.loadtxt(REFERENCE / f"{name}.cl").T
    return np.array([tt, ee, bb, te, eb, tb])


def assert_close(found, expected):
    scale = np.abs(expected[:, 2:]).max(axis=1, keepdims=True)
    np.testing.assert_allclose(found[:, 2:] / scale, expected[:, 2:] / scale, atol=1e-6)


def run_script(folder, text, **settings):
    program = folder / "spice"
    program.write_text(f"#!/bin/sh\n{text}\n")
    program.chmod(0o755)
    spice = Spice(str(program), folder / "scratch", **SETTINGS | settings)
    return spice.spectra(np.ones((3, 12 * 64**2)), None, np.ones((2, 12 * 64**2)))


@pytest.mark.parametrize(
    ("name", "second", "weight", "settings"),
    [
        ("gaussian_30_50", None, "mask", {"window": "gaussian", "sigma": 30}),
        ("cosine_40_40_coupled", None, "mask", {"sigma": 40, "theta_max": 40, "decouple": False}),
        ("cosine_40_40_weighted", None, "weight", {"sigma": 40, "theta_max": 40}),
        ("cosine_50_50_cross", "map_b", "mask", {}),
    ],
)
@pytest.mark.thorough
def test_the_flags_ask_for_the_reference_spectra(tmp_path, name, second, weight, settings):
    folder = tmp_path / "it's a {long} $name"
    folder.mkdir()
    spice = Spice(str(mock_spice.install(folder)), folder / "scratch", **SETTINGS | settings)
    found = spice.spectra(read("map_a"), second and read(second), np.array([read(weight)] * 2))
    assert_close(found, reference(name))
    assert spice.files == [folder / "spice"] and not list(spice.scratch.iterdir())


def test_polarization_has_its_own_weights_in_both_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock_spice.install(tmp_path)
    maps = read("map_a"), read("map_b"), np.array([read("mask"), read("weight")])
    spice = Spice("./spice", Path("scratch"), **SETTINGS | {"theta_max": 40})
    assert_close(spice.spectra(*maps), estimate_maps(*maps, 128, PolSpice("cosine", 50, 40)))


def test_the_real_programs_output_is_read_in_our_order(tmp_path):
    found = run_script(tmp_path, shlex.join(["cp", str(REFERENCE / "cosine_10_50.cl"), "spice.cl"]))
    np.testing.assert_array_equal(found, reference("cosine_10_50"))


def test_fortrans_three_digit_exponents_are_read(tmp_path):
    found = run_script(tmp_path, "echo 0 0.5-120 -0.1E-01 3 4 5 6 > spice.cl", lmax=0)
    assert found[:, 0].tolist() == [0.5e-120, -0.01, 3, 4, 6, 5]


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        ("exit 1", {}, "status 1"),
        ("true", {}, "wrote no spectra"),
        ("echo 0 1 > spice.cl", {}, r"shape \(1, 2\), not \(129, 7\)"),
        ("echo hello > spice.cl", {}, "no table of numbers"),
        ("echo 0 1 NaN 3 4 5 6 > spice.cl", {"lmax": 0}, "NaN.*theta_max"),
        ("true", {"lmax": 192}, "Set lmax to 191"),
        ("true", {"window": "taper"}, "estimator.window: .*cosine or gaussian"),
    ],
)
def test_failures_name_their_cause(tmp_path, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        run_script(tmp_path, text, **settings)


def test_a_missing_program_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match=r"estimator\.path: .*not a file"):
        Spice(str(tmp_path / "spice"), tmp_path, **SETTINGS)

"""What makes PolSpice abort or hang, and that modemix steers clear of it.

These run the executable that the variable SPICE names, or else the stand-in.
"""

import os
import select
import shlex
import subprocess
from contextlib import suppress

import mock_spice
import numpy as np
import pytest
from running import SMALL, assert_same_matrix, build

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.files.maps.masks import box_mask
from modemix.files.maps.writing import write_map

WINDOW = {"window": "cosine", "sigma": 40, "theta_max": 40}
BOXES = {"ra": [18, 80], "dec": [-55, -15]}, {"ra": [10, 90], "dec": [-60, -20]}
MASKS = np.array([box_mask(16, box["ra"], box["dec"]) for box in BOXES])
SKY = np.random.default_rng(0).normal(size=(3, 3072)).astype(np.float32).astype(np.float64)
T, P, NO_U = (SKY * np.array(kept)[:, None] for kept in ([1, 0, 0], [0, 1, 1], [1, 1, 0]))
TURNED = np.array([SKY[0], -SKY[2], SKY[1]])
FLAT = np.array([np.ones(3072), SKY[1], SKY[2]])


@pytest.fixture
def program(tmp_path):
    return {"kind": "spice", "path": mock_spice.real_or_mock(tmp_path), "timeout": 120}


def on_masks(folder, masks, settings):
    config = parse_config(SMALL | {"estimator": WINDOW | settings})
    return config.estimator.for_mask(masks, 47, folder)


@pytest.mark.parametrize(
    ("map1", "map2", "flags", "ending"),
    [
        (SKY, None, "", "spectra"),
        (T, None, "", "aborts"),
        (SKY, P, "", "aborts"),
        (NO_U, None, "", "aborts"),
        (FLAT, None, "-subav YES", "aborts"),
        (SKY, None, "-weightfilep p.fits", "aborts"),
        (SKY, TURNED, "-tolerance 1e-10", "hangs"),
        (SKY, None, "", "needs HEALPix"),
    ],
)
@pytest.mark.thorough
def test_the_program_itself_fails_so(tmp_path, program, map1, map2, flags, ending):
    for name, values in {"1": map1, "2": map2, "t": MASKS[0], "p": MASKS[1]}.items():
        if values is not None:
            write_map(tmp_path / f"{name}.fits", values)
    flags += " -tolerance 1e-7" * ("tolerance" not in flags)
    flags += " -mapfile2 2.fits -weightfile2 t.fits" * (map2 is not None)
    flags += " -mapfile 1.fits -weightfile t.fits -polarization YES -symmetric_cl YES -nlmax 47"
    flags += " -decouple YES -apodizesigma 40 -thetamax 40 -clfile out.cl"
    unset = ending == "needs HEALPix"
    variables = {k: v for k, v in os.environ.items() if not (unset and k.startswith("HEALPIX"))}
    found, limit = "hangs", 5 if ending == "hangs" else 120
    with suppress(subprocess.TimeoutExpired):
        command = [program["path"], *flags.split()]
        status = subprocess.run(command, cwd=tmp_path, env=variables, timeout=limit).returncode
        wrote = (tmp_path / "out.cl").exists()
        found = "aborts" if status else "spectra" if wrote else "needs HEALPix"
    assert found == ending


@pytest.mark.parametrize(
    ("map1", "map2", "masks", "settings"),
    [
        (T, None, [0, 0], {}),
        (T, P, [0, 1], {}),
        (NO_U, None, [0, 0], {}),
        (0 * SKY, SKY, [0, 0], {}),
        (SKY * ~MASKS[0].astype(bool), None, [0, 0], {}),
        (FLAT, None, [0, 0], {"subav": True}),
        (SKY, None, [0, 1], {"beam": 200}),
        (SKY, TURNED, [0, 0], {}),
    ],
)
@pytest.mark.thorough
def test_such_maps_give_the_native_spectra(tmp_path, program, map1, map2, masks, settings):
    native = on_masks(tmp_path, MASKS[masks], settings)
    found = on_masks(tmp_path, MASKS[masks], settings | program).of_maps(map1, map2)
    scale = np.abs(native.of_maps(SKY, None)).max()
    np.testing.assert_allclose(found, native.of_maps(map1, map2), rtol=0, atol=1e-6 * scale)


@pytest.mark.thorough
def test_two_bands_and_two_masks_give_the_native_matrices(program):
    settings = SMALL | {
        "observer": "identity",
        "realizations": 1,
        "bins": [2, 40],
        "buffer": 0,
        "matrices": ["binned", "function"],
        "mask": dict(zip(["temperature", "polarization"], BOXES, strict=True)),
        "receivers": [{"name": "a", "band": 95, "fwhm": 120}, {"name": "b", "fwhm": 60}],
    }
    options = WINDOW | {"beam": 100, "subdipole": True, "nlmax": 44}
    native, external = (
        modemix.measure(settings | {"estimator": options | kind}, progress=False)
        for kind in ({}, program)
    )
    assert len(native) == 3
    for pair, matrices in native.items():
        for kind, expected in matrices.items():
            assert_same_matrix(external[pair][kind], expected)


def test_the_environment_is_checked_before_any_job(tmp_path, program, monkeypatch):
    for name in ("HEALPIX", "HEALPIXDATA"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match=r"estimator\.path: .*export HEALPIXDATA="):
        build(tmp_path, SMALL | {"estimator": WINDOW | program})
    assert not list(tmp_path.rglob("*.npz"))
    monkeypatch.setenv("HEALPIXDATA", f"{tmp_path}/")
    assert on_masks(tmp_path, MASKS, program).of_maps(SKY, None).any()


def script(folder, text):
    path = folder / "wrapper"
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return {"path": str(path)}


def test_a_program_that_finds_healpix_by_itself_is_accepted(tmp_path, program, monkeypatch):
    wrapper = script(tmp_path, f'HEALPIXDATA=./ exec {shlex.quote(program["path"])} "$@"')
    for name in ("HEALPIX", "HEALPIXDATA"):
        monkeypatch.delenv(name, raising=False)
    on_masks(tmp_path, MASKS, program | wrapper)


def test_the_time_limit_ends_the_program_and_its_children(tmp_path, program):
    os.mkfifo(pipe := tmp_path / "pipe")
    wrapper = script(tmp_path, f"(echo; exec sleep 100) > {shlex.quote(str(pipe))} & wait")
    estimator = on_masks(tmp_path, MASKS, program | wrapper | {"timeout": 2})
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", 0) as reader:
        with pytest.raises(InputError, match=r"estimator\.timeout: .*after 2 s.*Raise timeout"):
            estimator.of_maps(SKY, None)
        assert reader.read(1) == b"\n"
        # The pipe ends once no process holds it open.
        assert select.select([reader], [], [], 10)[0] and reader.read(1) == b""

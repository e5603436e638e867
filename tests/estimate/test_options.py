"""PolSpice's options, in both kinds, against files that the real program wrote.

`kind: spice` runs the executable that the variable SPICE names, or else the mock.
"""

import shutil
from pathlib import Path

import healpy as hp
import mock_spice
import numpy as np
import pytest
from astropy.io import fits
from running import SMALL, build, matrix_of

from modemix import InputError
from modemix.cli import main
from modemix.config import parse_config
from modemix.files.tables.spectra import write_spectra
from modemix.grids import Healpix
from modemix.sky.theory import lcdm

OPTIONS = Path(__file__).parents[1] / "data/polspice-reference/options"
BEAM, PIXELS = str(OPTIONS / "beam.txt"), str(OPTIONS / "pixel_window_n0064.fits")
COMMON = {"window": "cosine", "sigma": 40, "theta_max": 40, "nlmax": 60}
CASES = {
    "nlmax": {},
    "beam": {"beam": 90},
    "beam_file": {"beam": BEAM},
    "pixelfile": {"pixelfile": PIXELS},
    "subav": {"subav": True},
    "subdipole": {"subdipole": True},
    "together": {"beam": 90, "pixelfile": PIXELS, "subdipole": True},
}


def shared(name):
    return str(OPTIONS.parent / f"{name}.fits.gz")


def read(name):
    return hp.read_map(shared(name), field=None, dtype=np.float64)


def kind_of(**settings):
    config = {"nside": 64, "bins": [2, 20], "matrices": ["binned"], "estimator": settings}
    return parse_config(config).estimator


def on_mask(folder, polarization="weight", **settings):
    weights = np.array([read("weight"), read(polarization)])
    return kind_of(**COMMON | settings).for_mask(weights, 128, folder)


def misfit(cl, name):
    """From the program's spectra, in units of each one's peak. Above nlmax they are zero."""
    expected = np.loadtxt(OPTIONS / f"{name}.cl").T[[1, 2, 3, 4, 6, 5]]
    assert cl.shape == (6, 129) and not cl[:, 61:].any()
    return (np.abs(cl[:, :61] - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()


@pytest.mark.parametrize("name", CASES)
def test_the_native_estimator_matches_the_program(tmp_path, name):
    estimator = on_mask(tmp_path, "mask" if name == "together" else "weight", **CASES[name])
    maps, second = np.array([read("map_a"), read("map_b")]), int(name == "together")
    batch = maps[:, :, estimator.pixels].T[..., None].astype(np.float32)
    before = maps.copy(), batch.copy()
    assert misfit(estimator.of_maps(maps[0], maps[1] if second else None), name) < 1e-8
    assert misfit(estimator.from_pseudo(estimator.pseudo_spectra(batch))[0, 0, second], name) < 1e-4
    assert np.array_equal(maps, before[0]) and np.array_equal(batch, before[1])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thorough
def test_the_program_is_asked_for_each_option(tmp_path, name):
    program = {"kind": "spice", "path": mock_spice.real_or_mock(tmp_path)}
    two = name == "together"
    estimator = on_mask(tmp_path, "mask" if two else "weight", **CASES[name], **program)
    assert misfit(estimator.of_maps(read("map_a"), read("map_b") if two else None), name) < 1e-6


@pytest.mark.parametrize("name", list(CASES)[:-1])
def test_each_option_is_a_flag_of_the_estimate_command(tmp_path, name):
    command = ["estimate", shared("map_a"), "--mask", shared("weight"), "--lmax", "128"]
    for key, value in (COMMON | CASES[name]).items():
        command += [f"--{key.replace('_', '-')}", str(value)][: 1 if value is True else 2]
    assert main([*command, "-o", str(tmp_path / "cl.txt")]) == 0
    assert misfit(np.loadtxt(tmp_path / "cl.txt").T[1:], name) < 1e-8


@pytest.mark.parametrize("variable", ["HEALPIXDATA", "HEALPIX"])
def test_pixelfile_yes_is_the_table_that_polspice_would_read(tmp_path, monkeypatch, variable):
    table = Path(shutil.copytree(OPTIONS, tmp_path / "data"), Path(PIXELS).name)
    monkeypatch.delenv("HEALPIXDATA", raising=False)
    monkeypatch.setenv(variable, str(tmp_path if variable == "HEALPIX" else table.parent))
    cl = on_mask(tmp_path, pixelfile="YES").of_maps(read("map_a"), None)
    assert misfit(cl, "pixelfile") < 1e-8
    assert kind_of(pixelfile=True).files() == [table] and kind_of().files() == []


def test_without_the_table_the_window_is_computed(tmp_path, monkeypatch, healpy_data, caplog):
    monkeypatch.setenv("HEALPIXDATA", str(tmp_path))
    table = fits.getdata(healpy_data / "data/pixel_window_n0064.fits").field(0).ravel()
    found = kind_of(pixelfile=True).pixel_window(Healpix(64), 128)
    np.testing.assert_allclose(found**2, table[:129] ** 2, rtol=1e-3)
    assert "set HEALPIXDATA" in caplog.text
    with pytest.raises(InputError, match=r"estimator\.pixelfile: .*n0064.*export HEALPIXDATA"):
        on_mask(tmp_path, kind="spice", pixelfile=True)


def test_polspices_words_are_understood():
    off = kind_of(pixelfile="NO", beam="NO", subav="NO", subdipole=False)
    assert off == kind_of(beam=0) == kind_of(beam=False, pixelfile=None) == kind_of()
    assert kind_of(beam="30", subav="YES") == kind_of(beam=30, subav=True)


@pytest.mark.parametrize(
    ("key", "value"),
    [("beam", one) for one in (True, "YES", -1, "nan", "absent.txt", [1])]
    + [("pixelfile", 3), ("pixelfile", "absent.fits"), ("nlmax", 1), ("nlmax", 192)],
)
def test_a_bad_setting_is_refused(key, value):
    with pytest.raises(InputError, match=f"estimator.{key}: "):
        kind_of(**{key: value})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(ell, 1) for ell in range(50)], "at ℓ = 50.*nlmax to 49"),
        ([(ell, int(ell < 30)) for ell in range(99)], "at ℓ = 30.*nlmax to 29"),
        ([(ell, 1) for ell in range(2, 99)], "start at ℓ = 0"),
        ([1] * 99, "first two columns"),
        ([(ell, 2.0**-ell) for ell in range(99)], "too small.*nlmax below 34"),
    ],
)
def test_a_beam_that_cannot_be_divided_by_is_refused(tmp_path, rows, message):
    np.savetxt(tmp_path / "beam.txt", rows)
    with pytest.raises(InputError, match=f"estimator.beam: .*{message}"):
        on_mask(tmp_path, beam=str(tmp_path / "beam.txt"))


def test_a_map_or_a_column_of_multipoles_is_no_window(tmp_path):
    table = np.rec.fromarrays([np.arange(1.0, 99), np.ones(98)], names="INDEX,BL")
    fits.BinTableHDU(table).writeto(tmp_path / "indexed.fits")
    for path in (shared("mask"), str(tmp_path / "indexed.fits")):
        with pytest.raises(InputError, match=r"estimator\.pixelfile: .*first column"):
            on_mask(tmp_path, pixelfile=path)


def test_fingerprints_hold_no_defaults_names_or_time_limit():
    released = {"kind", "window", "sigma", "theta_max", "decouple"}
    assert (
        set(kind_of().dependencies())
        == set(kind_of(kind="spice", timeout=5).dependencies())
        == released
    )
    assert kind_of(beam=BEAM).dependencies() == kind_of(beam=PIXELS).dependencies()
    assert kind_of(beam=BEAM).dependencies() != kind_of(pixelfile=BEAM).dependencies()
    assert kind_of(beam=BEAM, pixelfile=PIXELS).files() == [Path(BEAM), Path(PIXELS)]
    assert kind_of(beam=30, pixelfile=True, nlmax=50).map_dependencies() is None
    assert (
        None
        is not kind_of(subav=True).map_dependencies()
        != kind_of(subdipole=True).map_dependencies()
    )


def test_nlmax_and_a_beam_rebuild_only_the_matrices_which_still_solve(tmp_path):
    settings = SMALL | {"observer": "identity", "matrices": ["binned", "interp", "function"]}
    settings |= {"sampling": "stratified", "realizations": 100, "bins": [2, 12, 22]}
    build(tmp_path, settings)
    run = build(tmp_path, settings | {"estimator": {"theta_max": 40, "nlmax": 30, "beam": 200}})
    assert {rule for rule, _ in run.executed} == {"matrix"}
    bins, cl = run.config.binning, lcdm()
    experiment = run.experiment
    inputs = cl[:, :48] * experiment.beam_power(("150", "150"), 47) * (np.arange(48) < 38)
    exact = experiment.estimator.operator.apply(experiment.mask_kernel.apply(inputs))
    # F_ℓ has the Monte Carlo noise of J_bb′, whose skies it shares.
    expected = {"interp": bins.average(exact)[0], "function": matrix_of(run).apply(cl)[0]}
    for kind in ("interp", "function"):
        matrix, path = matrix_of(run, kind), str(run.matrix.file("150x150", kind))
        observed = matrix.apply(cl)
        assert not observed[:, 31:].any()
        np.testing.assert_allclose(bins.average(observed)[0], expected[kind], rtol=1e-3)
        write_spectra(tmp_path / "short.txt", np.arange(31), observed[:, :31])
        assert main(["solve", path, str(tmp_path / "short.txt"), "-o", str(tmp_path / "x")]) == 0
        for method in ("tsvd", "bicgstab"):
            assert matrix.solution(observed, method, guess=1.1 * cl).residual < 1e-2
    np.testing.assert_allclose(matrix.solve(observed)[:3, 2:31], cl[:3, 2:31], rtol=1e-6)
    assert not matrix.solve(observed)[:, 31:].any()

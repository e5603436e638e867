"""The subcommands that work on spectra and matrices."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import modemix
from modemix.cli import main
from modemix.files.tables.spectra import read_spectra, write_spectra
from modemix.sky.theory import lcdm

MATRICES = Path(__file__).parent / "data/format-1/results/matrices/150x150"
BINNED, FULL = str(MATRICES / "binned.fits"), str(MATRICES / "full.fits")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_solve_undoes_apply(capsys):
    assert main(["apply", BINNED, "lcdm", "-o", "observed.txt", "--errors"]) == 0
    assert main(["solve", BINNED, "observed.txt", "-o", "true.txt"]) == 0
    assert "direct: condition number" in capsys.readouterr().out
    expected = modemix.read_matrix(BINNED).bins.average(lcdm())
    np.testing.assert_allclose(read_spectra("true.txt")[1], expected, atol=1e-9)


def test_rebin_and_info(capsys):
    assert main(["rebin", FULL, "--edges", "4", "10", "--weights", "dl", "-o", "wide.fits"]) == 0
    full, wide = modemix.read_matrix(FULL), modemix.read_matrix("wide.fits")
    cl = lcdm() * np.array([1, 1, 1, 0, 0, 0])[:, None]
    np.testing.assert_allclose(wide.apply(cl), wide.bins.average(full.apply(cl)), rtol=1e-9)
    assert main(["info", "wide.fits"]) == 0
    assert "edges [4, 10]" in capsys.readouterr().out


def test_expand_gives_the_documented_extensions():
    compact = str(Path(__file__).parent / "data/format-2/shift.fits")
    assert main(["expand", compact, "-o", "whole.fits"]) == 0
    assert main(["expand", "whole.fits", "-o", "whole.fits"]) == 1
    with fits.open("whole.fits") as new, fits.open(MATRICES / "interp.fits") as old:
        assert {part.name for part in new} == {part.name for part in old}
        np.testing.assert_array_equal(new["MATRIX"].data, modemix.read_matrix(compact).values)


@pytest.mark.parametrize(
    ("ell", "value", "message"),
    [([4.0, 9.0], 1, "do not fit"), (range(6), 1, "do not fit"), ([4.0, 7.0], np.nan, "bad.txt")],
)
def test_spectra_that_do_not_fit_get_one_line(capsys, ell, value, message):
    write_spectra("bad.txt", ell, np.full((6, len(ell)), value))
    assert main(["solve", BINNED, "bad.txt", "-o", "true.txt"]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not Path("true.txt").exists()


def test_nothing_of_the_users_is_overwritten(capsys):
    Path("config.yaml").write_text("mine")
    assert main(["init", "."]) == 1
    assert main(["apply", BINNED, "config.yaml", "-o", "config.yaml"]) == 1
    assert Path("config.yaml").read_text() == "mine"

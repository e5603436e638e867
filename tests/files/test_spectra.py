import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modemix import read_theory
from modemix.files.tables.spectra import read_spectra, write_spectra

ELL = np.array([20, 45.5, 70, 95.1])
CL = np.random.default_rng(1).normal(size=(6, 4)) * np.logspace(-200, 200, 4)


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.lists(st.text() | st.sampled_from(["D_l in K^2", "l EE TT", "a\n1 2"]), max_size=3))
def test_values_come_back_exactly_whatever_the_notes(tmp_path_factory, notes):
    path = tmp_path_factory.getbasetemp() / "spectra.txt"
    write_spectra(path, ELL, CL, notes=notes)
    np.testing.assert_array_equal(np.loadtxt(path, encoding="utf-8").T, [ELL, *CL])
    np.testing.assert_array_equal(np.vstack(read_spectra(path)), [ELL, *CL])
    assert path.read_text("utf-8").splitlines()[2 + len(notes)] == "# ell TT EE BB TE EB TB"


def test_errors_follow_the_spectra(tmp_path):
    path = tmp_path / "new" / "spectra.txt"
    write_spectra(path, ELL, CL, errors=abs(CL))
    np.testing.assert_array_equal(np.loadtxt(path).T, [ELL, *CL, *abs(CL)])
    np.testing.assert_array_equal(read_spectra(path)[1], CL)
    assert "TB TT_err EE_err" in path.read_text()


def test_a_versioned_file_is_never_second_guessed(tmp_path, sky):
    ell = np.arange(sky.shape[1])
    cl = sky * ell * (ell + 1) / (2 * np.pi)
    write_spectra(tmp_path / "theory.txt", ell, cl)
    np.testing.assert_array_equal(read_theory(tmp_path / "theory.txt"), cl)


@pytest.mark.parametrize("scale", [1e-20, 1e3])
def test_our_columns_alone_mean_cl_as_it_stands(tmp_path, scale):
    cl = scale * np.arange(-12.0, 12).reshape(6, 4)
    np.savetxt(tmp_path / "a.txt", np.transpose([ELL, *cl]), header="ell TT EE BB TE EB TB")
    np.testing.assert_array_equal(read_spectra(tmp_path / "a.txt")[1], cl)


def test_polspice_cross_spectra_are_symmetrized(saved):
    path = saved("# nlmax, ncor, nside = 2 9 1\n2 1 2 3 4 5 6 40 50 60\n")
    assert read_spectra(path)[1][:, 0].tolist() == [1, 2, 3, 22, 33, 27.5]


def test_bandpowers_in_dl_are_converted_at_their_centres(saved):
    ell, cl = read_spectra(saved("l_eff,Dl_BB (uK^2),sigma\n45.5,-2,1\n20,1,1\n"))
    assert ell.tolist() == [20, 45.5]
    np.testing.assert_allclose(cl[2], [2 * np.pi / 420, -4 * np.pi / (45.5 * 46.5)])


def test_refusals(tmp_path, saved, refused):
    path = tmp_path / "spectra.txt"
    refused("six rows", write_spectra, path, ELL, CL.T)
    assert not path.exists()
    write_spectra(path, ELL, CL)
    refused("not bins", read_theory, path)
    newer = path.read_text().replace("format 1", "format 2")
    refused("format 2 is newer.*Upgrade", read_spectra, saved(newer))
    refused("Set quantity", read_spectra, saved("ell,BB\n20,1\n45,2\n"))


def test_no_note_is_a_formula(tmp_path):
    notes = ["=1+1", "a,@SUM(1);+cmd|x\t-A1", "r = 0.03, dec: (-55.0, -15.0)}, -1e-3"]
    write_spectra(tmp_path / "a.txt", ELL, CL, notes=notes)
    lines = (tmp_path / "a.txt").read_text().splitlines()[2:5]
    assert lines == ["# '=1+1", "# a,'@SUM(1);'+cmd|x '-A1", f"# {notes[2]}"]

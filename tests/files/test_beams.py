import healpy as hp
import numpy as np
import pytest

from modemix.files.beams import read_beam

ELL = np.arange(61)
T, P = (np.exp(-ELL * (ELL + 1) / width) for width in (2000, 1000))


@pytest.mark.parametrize(
    ("columns", "header", "expected"),
    [
        ([T], "", [T, T]),
        ([T, P], "", [T, P]),
        ([ELL, T], "", [T, T]),
        ([ELL, T, P], "", [T, P]),
        ([ELL, T, 0.01 * T], "l B_l error", [T, T]),
        ([P, ELL, T], "B_E ell B_T", [T, P]),
        ([np.ones(61)], "", np.ones((2, 61))),
    ],
)
def test_text(tmp_path, columns, header, expected):
    np.savetxt(tmp_path / "beam.txt", np.transpose(columns), header=header)
    np.testing.assert_array_equal(read_beam(tmp_path / "beam.txt", 50), np.array(expected)[:, :51])


def test_a_table_from_the_quadrupole(saved):
    assert read_beam(saved("2 0.9\n3 0.8\n"), 3)[1].tolist() == [0.9, 0.9, 0.9, 0.8]


def test_fits_table(tmp_path):
    hp.write_cl(tmp_path / "beam.fits", [T, P, P, T], dtype=np.float64)
    np.testing.assert_array_equal(read_beam(tmp_path / "beam.fits", 60), [T, P])


def test_real_healpix_beam(healpy_data):
    path = healpy_data / "test" / "data" / "gaussbeam_10arcmin_lmax512_pol.fits"
    expected = hp.gauss_beam(np.radians(10 / 60), 512, pol=True).T[:2]
    np.testing.assert_allclose(read_beam(path, 512), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 1\n1 1\n2 1\n3 .9\n", "too short, it ends at ℓ = 3"),
        ("0 1\n2 1\n4 .9\n6 .8\n", "gap"),
        ("2 1\n3 nan\n4 .9\n", "NaN.* at ℓ = 3"),
        ("l,T,P\n2,1,\n3,1,\n4,1,\n", "P is empty"),
    ],
)
def test_bad_beams(saved, refused, text, cause):
    refused(cause, read_beam, saved(text), 4)

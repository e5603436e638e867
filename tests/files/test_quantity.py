"""C_ℓ or D_ℓ, under headers that only imply which."""

import healpy as hp
import numpy as np
import pytest

from modemix import SPECTRA, read_theory
from modemix.files.tables.spectra import read_spectra

ELL = np.arange(301)
FACTOR = ELL * (ELL + 1) / (2 * np.pi)
OURS, CAMB = "ell TT EE BB TE EB TB", "L TT EE BB TE"
PRESENT = ["TT EE BB TE", "EE BB", "EE", "BB", "TE"]


@pytest.fixture(scope="module")
def skies(sky, camb_results):
    tensor, dust = np.zeros((2, 6, 301))
    tensor[:4] = camb_results.get_tensor_cls(300, CMB_unit="muK", raw_cl=True).T
    dust[:4, 2:] = np.outer([5, 0.2, 0.1, 0.3], (ELL[2:] / 80) ** -0.42 / FACTOR[2:])
    return {"cmb": sky * [[1], [1], [1], [1], [0], [0]], "tensor": tensor, "dust": dust}


def only(cl, present):
    return cl * np.isin(SPECTRA, present.split())[:, None]


def write(folder, header, ell, values):
    rows = np.transpose([ell, *values[: len(header.split()) - 1]])
    np.savetxt(folder / "spectra.txt", rows, header=header)
    return folder / "spectra.txt"


@pytest.mark.parametrize("present", PRESENT)
@pytest.mark.parametrize("kind", ["cmb", "tensor", "dust"])
def test_theories(tmp_path, refused, skies, kind, present):
    cl = only(skies[kind], present)
    np.testing.assert_array_equal(read_theory(write(tmp_path, OURS, ELL, cl)), cl)
    np.testing.assert_allclose(read_theory(write(tmp_path, CAMB, ELL, cl * FACTOR)), cl)
    path = write(tmp_path, OURS, ELL, cl * FACTOR)
    refused("Set quantity", read_theory, path)
    np.testing.assert_allclose(read_theory(path, quantity="dl"), cl)


@pytest.mark.parametrize("kind", ["cmb", "tensor"])
def test_polarization_shows_cl_under_cambs_header(tmp_path, skies, kind):
    cl = only(skies[kind], "EE BB")
    np.testing.assert_array_equal(read_theory(write(tmp_path, CAMB, ELL, cl)), cl)


def test_dust_cl_under_cambs_header(tmp_path, refused, skies):
    refused("Set quantity", read_theory, write(tmp_path, CAMB, ELL, only(skies["dust"], "BB")))


def test_dl_in_a_healpix_file(tmp_path, refused, skies):
    hp.write_cl(tmp_path / "cl.fits", only(skies["dust"], "EE BB")[:4] * FACTOR)
    refused("Set quantity", read_theory, tmp_path / "cl.fits", units="uK2")


@pytest.mark.parametrize("width", [1, 25])
@pytest.mark.parametrize("present", PRESENT[:4])
@pytest.mark.parametrize("kind", ["cmb", "dust"])
def test_filtered_beamed_noisy_spectra(tmp_path, refused, skies, kind, present, width):
    gain = (1 - np.exp(-((ELL / 15) ** 2))) * np.exp(-((ELL / 300) ** 2))
    scatter = np.random.default_rng(4).chisquare(2 * ELL + 1, (6, 301)) / (2 * ELL + 1)
    cl = only((skies[kind] * gain + 1e-6) * scatter, present)
    ell, *cl = np.vstack([ELL, cl])[:, 1:].reshape(7, -1, width).mean(axis=2)
    np.testing.assert_array_equal(read_spectra(write(tmp_path, OURS, ell, cl))[1], cl)
    refused("Set quantity", read_spectra, write(tmp_path, CAMB, ell, cl))
    path = write(tmp_path, OURS, ell, cl * ell * (ell + 1) / (2 * np.pi))
    refused("Set quantity", read_spectra, path)
    np.testing.assert_allclose(read_spectra(path, quantity="dl")[1], cl)


@pytest.mark.parametrize("reader", [read_theory, lambda path: read_spectra(path)[1]])
@pytest.mark.parametrize("level", [1e-5, 1])
def test_white_noise_is_cl_under_our_header(tmp_path, reader, level):
    cl = only(np.full((6, 301), level), "TT EE BB")
    np.testing.assert_array_equal(reader(write(tmp_path, OURS, ELL, cl)), cl)


def test_measured_spectra_in_kelvin(tmp_path, refused, sky):
    path = write(tmp_path, OURS, ELL, 1e-12 * sky)
    refused("Set units", read_spectra, path)
    np.testing.assert_allclose(read_spectra(path, units="K2")[1], sky)

from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from modemix import InputError
from modemix.cli import main
from modemix.estimate.linear import Anafast
from modemix.estimate.maps import estimate_maps, weight_spectra
from modemix.estimate.mask import coupling_kernel, longitude_span
from modemix.estimate.polspice import PolSpice
from modemix.files.maps.masks import box_mask

REFERENCE = Path(__file__).parents[1] / "data" / "polspice-reference"
PATCH = box_mask(32, (18, 80), (-55, -15))


@pytest.mark.parametrize("name", sorted(path.stem for path in REFERENCE.glob("*.cl")))
def test_estimate_command_matches_the_fortran(name, tmp_path):
    window, sigma, theta_max, *variant = name.split("_")
    maps = ["map_a.fits.gz"] + ["map_b.fits.gz"] * (variant == ["cross"])
    mask = "weight.fits.gz" if variant == ["weighted"] else "mask.fits.gz"
    command = ["estimate", *(REFERENCE / one for one in maps), "--mask", REFERENCE / mask]
    command += ["--lmax", 128, "--window", window, "--sigma", sigma, "--theta-max", theta_max]
    command += ["--no-decouple"] * (variant == ["coupled"]) + ["-o", tmp_path / "cl.txt"]
    assert main(list(map(str, command))) == 0
    expected = np.loadtxt(REFERENCE / f"{name}.cl")[2:, [1, 2, 3, 4, 6, 5]]
    difference = np.abs(np.loadtxt(tmp_path / "cl.txt")[2:, 1:] - expected)
    assert np.all(difference.max(axis=0) < 1e-8 * np.abs(expected).max(axis=0))


def test_all_six_reference_files_are_there():
    assert len(list(REFERENCE.glob("*.cl"))) == 6


def test_anafast_matches_healpy():
    maps = np.random.default_rng(0).normal(size=(3, len(PATCH)))
    found = estimate_maps(maps, None, np.array([PATCH, PATCH]), 60, Anafast())
    np.testing.assert_allclose(found, hp.anafast(maps * PATCH, lmax=60, iter=0), atol=1e-15)


def test_polspice_undoes_the_masks_for_separate_t_and_p_weights():
    """On average PolSpice gives the same spectra for any masks, and no B from E."""
    other = box_mask(32, (10, 90), (-60, -20)) * np.linspace(0.2, 1, len(PATCH))
    cl, found = np.zeros((6, 96)), []
    cl[[0, 1, 3, 4, 5], 30] = 1
    for weights in (np.array([PATCH, other]), np.ones((2, len(PATCH)))):
        pseudo = coupling_kernel(weight_spectra(weights, 190), 95).apply(cl)
        found.append(
            PolSpice("taper", 15, 40).operator(weight_spectra(weights, 95)).apply(pseudo)[:, :60]
        )
    np.testing.assert_allclose(found[0], found[1], atol=0.01 * found[1].max())
    assert np.abs(found[0][2]).max() < 0.01 * found[0][1].max()


def test_theta_max_beyond_the_mask_is_refused():
    with pytest.raises(InputError, match=r"estimator.theta_max.*57 or less"):
        PolSpice(theta_max=80).operator(weight_spectra(np.array([PATCH, PATCH]), 95))


def test_longitude_span_of_a_box():
    assert longitude_span(PATCH) == pytest.approx(62, abs=1)

"""Maps that are true means over their pixels hold power from above the grid's band limit."""

import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from running import SMALL

import modemix
from modemix.bandpowers.covariance.positive import solve
from modemix.files.maps.masks import box_mask
from modemix.sky.beams import pixel_window

pytestmark = pytest.mark.xdist_group("aliasing")
FINER, COUNT, FWHM = 8, 100, 120
SETTINGS = {key: value for key, value in SMALL.items() if key != "nside"} | {
    "mask": {"ra": [0, 160], "dec": [-65, 5], "apodize": 20},
    "estimator": {"kind": "master", "purify_b": True},
    "observer": "identity",
    "bins": [8, 16, 24, 32],
    "matrices": ["binned", "full"],
    "sampling": "stratified",
    "realizations": 96,
    "receivers": [{"name": "a", "fwhm": FWHM}],
    "jobs": {"columns": 100},
}
GRIDS = {"healpix": {"nside": 16}, "car": {"geometry": {"resolution": 225}}}


def true_means(grid):
    """Skies from healpy or pixell, averaged from pixels 8 times finer, with their window."""
    np.random.seed(0)  # noqa: NPY002
    lmax = 300
    beam = hp.gauss_beam(np.radians(FWHM / 60), lmax) * pixel_window(16 * FINER, lmax)[0]
    shape, wcs = enmap.fullsky_geometry(res=np.radians(3.75 / FINER))
    area = np.array(enmap.pixsizemap(shape, wcs))
    for _ in range(COUNT):
        alm = hp.synalm(modemix.lcdm()[:4, : lmax + 1], new=True)
        alm = np.array([hp.almxfl(one, beam) for one in alm])
        if grid == "healpix":
            yield hp.ud_grade(hp.alm2map(alm, 16 * FINER), 16)
        else:
            fine = curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs))
            yield np.array(
                enmap.downgrade(fine * area, FINER) / enmap.downgrade(0 * fine + area, FINER)
            )


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.thorough
def test_true_means_are_unbiased_only_with_aliasing(grid, tmp_path):
    settings, skies = SETTINGS | GRIDS[grid], [*true_means(grid)]
    if grid == "car":
        shape, wcs = enmap.fullsky_geometry(res=np.radians(3.75 / FINER))
        enmap.write_map(
            str(tmp_path / "grid.fits"), enmap.downgrade(enmap.zeros(shape, wcs), FINER)
        )
        settings["geometry"] = str(tmp_path / "grid.fits")
    rng, pulls = np.random.default_rng(0), {}
    for aliasing in (False, True):
        own = settings | {"aliasing": aliasing}
        matrices = modemix.measure(own, progress=False)
        cautions = " ".join(matrices["150x150"]["binned"].cautions)
        assert ("Set aliasing: true" in cautions) != aliasing
        noisy = (one + rng.normal(0, 0.02, (4, *one.shape)) for one in skies)
        found = [modemix.analyze(own, {"150": one}, matrices=matrices) for one in noisy]
        off = np.array([(one.cl - one.predict(modemix.lcdm()))[0] for one in found])
        error = np.hypot(off.std(axis=0) / COUNT**0.5, found[0].matrix_error[0])
        pulls[aliasing] = np.abs(off.mean(axis=0) / error)
    assert pulls[False][2].max() > 10
    assert pulls[True].max() < 3.5
    chi2 = [
        own.ravel() @ solve(one.total_covariance, own.ravel()) / own.size
        for own, one in zip(off, found, strict=True)
    ]
    assert np.mean(chi2) == pytest.approx(1, abs=0.1)

    matrix = matrices["150x150"]["full"]
    modemix.write_matrix(tmp_path / "full.fits", matrix)
    again = modemix.read_matrix(tmp_path / "full.fits")
    np.testing.assert_allclose(again.apply(modemix.lcdm()), matrix.apply(modemix.lcdm()), 1e-5)


@pytest.mark.thorough
def test_a_patch_has_the_window_of_its_own_pixels():
    """The same a_ℓm as true means and at the pixels' centres, so that their scatter cancels."""
    np.random.seed(0)  # noqa: NPY002
    patch = {"ra": [0, 360], "dec": [-35, 35]}
    settings = SETTINGS | {"nside": 16, "mask": patch, "estimator": "anafast", "matrices": ["full"]}
    settings |= {"receivers": [{"name": "a"}], "buffer": 0, "aliasing": True}
    cl, mask = np.zeros((6, 400)), box_mask(16, *patch.values())
    cl[0, 28], powers = 1, []
    for _ in range(100):
        alm = hp.synalm(cl[0, :29])
        fine = hp.alm2map(hp.almxfl(alm, pixel_window(128, 28)[0]), 128)
        maps = hp.ud_grade(fine, 16), hp.alm2map(alm, 16)
        powers.append([hp.anafast(one * mask, lmax=47, iter=0)[24:32].sum() for one in maps])
    means, centres = np.transpose(powers)
    expected, error = means.sum() / centres.sum(), (means / centres).std() / 10
    found = [
        modemix.measure(settings | {"pixel_window": window}, progress=False)["150x150"]["full"]
        for window in (True, False)
    ]
    with_window, without = (one.block(input="TT", output="TT")[24:32, 28].sum() for one in found)
    assert with_window / without == pytest.approx(expected, abs=3.5 * error)
    assert abs(pixel_window(16, 28)[0, 28] ** 2 - expected) > 7 * error, "not the whole sphere's"


def test_what_the_pixels_turn_from_e_into_b_is_in_the_matrix():
    """E modes from a third of the band limit up, of which an isotropic window leaves less B."""
    np.random.seed(0)  # noqa: NPY002
    cl, low = np.zeros((6, 400)), np.s_[2, 8:32]
    cl[1, 16:48] = modemix.lcdm()[1, 16:48]
    settings = SETTINGS | {"nside": 16, "mask": "full_sky", "estimator": "anafast"}
    settings |= {
        "matrices": ["full"],
        "realizations": 16,
    }
    window, found = pixel_window(128, 47)[0] * hp.gauss_beam(np.radians(FWHM / 60), 47), []
    for _ in range(40):
        alm = [hp.almxfl(one, window) for one in hp.synalm(cl[:4, :48] + 1e-30, new=True)]
        found.append(hp.anafast(hp.ud_grade(hp.alm2map(alm, 128), 16), iter=0)[low].mean())
    pulls = []
    for aliasing in (False, True):
        (kinds,) = modemix.measure(settings | {"aliasing": aliasing}, progress=False).values()
        error = np.hypot(np.std(found) / 40**0.5, kinds["full"].apply_error(cl)[low].mean())
        pulls.append(abs(kinds["full"].apply(cl)[low].mean() - np.mean(found)) / error)
    assert pulls[1] < 3.5 and pulls[0] > 7, pulls

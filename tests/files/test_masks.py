import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from modemix import InputError
from modemix.files.maps.masks import box_mask, read_mask

WEIGHTS = np.random.default_rng(1).uniform(size=768)


@pytest.fixture
def written(tmp_path):
    def write(weights, **options):
        hp.write_map(tmp_path / "mask.fits", weights, dtype=np.float64, overwrite=True, **options)
        return tmp_path / "mask.fits"

    return write


def test_the_papers_patch():
    area = np.radians(62) * (np.sin(np.radians(55)) - np.sin(np.radians(15))) / (4 * np.pi)
    assert box_mask(256, (18, 80), (-55, -15)).mean() == pytest.approx(area, rel=3e-3)


@pytest.mark.parametrize("ra", [(341, 19), (-19, 19), (341, 379)])
def test_a_box_through_zero(ra):
    longitude, latitude = hp.pix2ang(16, np.arange(3072), lonlat=True)
    expected = ((longitude > 341) | (longitude < 19)) & (latitude > -11) & (latitude < 41)
    np.testing.assert_array_equal(box_mask(16, ra, (-11, 41)), expected)


def test_a_box_of_the_whole_sky():
    assert box_mask(4, (0, 360), (-90, 90)).all()


@pytest.mark.parametrize(
    ("ra", "dec", "cause"),
    [((5, 5), (0, 9), "ra is"), ((0, 9), (0, 91), "dec is"), ((1, 2), (1, 2), "no pixel")],
)
def test_bad_boxes(ra, dec, cause):
    with pytest.raises(InputError, match=cause):
        box_mask(2, ra, dec)


@pytest.mark.parametrize("nside", [2, 8, 32])
def test_another_nside_agrees_with_healpy(written, caplog, nside):
    path = written(hp.reorder(WEIGHTS, r2n=True), nest=True)
    np.testing.assert_allclose(read_mask(path, nside), hp.ud_grade(WEIGHTS, nside))
    assert ("converted from nside 8" in caplog.text) == (nside != 8)


@pytest.mark.parametrize("frames", ["GC", "EC", "CG"])
def test_another_frame_agrees_with_healpy(written, caplog, frames):
    directions = np.array(hp.pix2vec(32, np.arange(12288)))
    axis = np.array([0.48, 0.6, 0.64])
    path = written(1 + axis @ directions, coord=frames[0])
    expected = 1 + hp.Rotator(coord=list(frames))(axis) @ directions
    error = read_mask(path, 32, frame=frames[1]) - expected
    # The weights change by at most 1 a radian, and come from pixels of this size.
    assert abs(error).max() < hp.max_pixrad(32)
    assert error.std() < 0.2 * hp.nside2resol(32)
    assert "rotated" in caplog.text


def test_unseen_pixels_weigh_nothing(written):
    path = written(np.where(WEIGHTS > 0.5, WEIGHTS, hp.UNSEEN), partial=True)
    np.testing.assert_array_equal(read_mask(path, 8), WEIGHTS * (WEIGHTS > 0.5))


def test_a_column_may_be_chosen(written, refused):
    path = written([WEIGHTS, 1 - WEIGHTS], column_names=["TMASK", "PMASK"])
    np.testing.assert_array_equal(read_mask(path, 8), WEIGHTS)
    np.testing.assert_array_equal(read_mask(path, 8, column="pmask"), 1 - WEIGHTS)
    refused("one of TMASK, PMASK", read_mask, path, 8, column="other")


def test_bad_weights(written, refused):
    refused("negative", read_mask, written(WEIGHTS - 0.01), 2)
    refused("every weight is zero", read_mask, written(0 * WEIGHTS), 8)


def test_the_real_wmap_mask(healpy_data):
    (path,) = (healpy_data / "test" / "data").glob("wmap_temperature_analysis_mask*")
    np.testing.assert_array_equal(read_mask(path, 32), hp.read_map(path))


@pytest.mark.parametrize("frame", "GE")
def test_a_box_is_the_same_sky_in_every_frame(frame):
    directions = hp.Rotator(coord=[frame, "C"])(hp.pix2vec(32, np.arange(12288)))
    ra, dec = hp.vec2ang(np.transpose(directions), lonlat=True)
    expected = ((ra > 341) | (ra < 80)) & (dec > -55) & (dec < -15)
    np.testing.assert_array_equal(box_mask(32, (341, 80), (-55, -15), frame=frame), expected)


def test_the_ringing_of_a_smoothed_mask_is_clipped(written, caplog):
    smoothed = hp.smoothing(1.0 * (np.arange(3072) > 2000), fwhm=np.radians(10))
    assert smoothed.min() < -1e-4
    np.testing.assert_array_equal(read_mask(written(smoothed), 16), smoothed.clip(0))
    assert "slightly negative" in caplog.text


def test_a_sky_with_a_bright_source_is_no_mask(written, refused):
    refused(
        "negative", read_mask, written(np.where(WEIGHTS.max() == WEIGHTS, 500, WEIGHTS - 0.5)), 8
    )


def test_the_advice_on_ordering_and_column_works(written, refused):
    path = written(hp.reorder([1 - WEIGHTS, WEIGHTS], r2n=True), column_names=["GAL020", "GAL080"])
    fits.delval(path, "ORDERING", ext=1)
    refused("set ordering to ring or nested", read_mask, path, 8)
    refused("Set column to one of GAL020, GAL080", read_mask, path, 8, column=3)
    for column in ("GAL080", 2):
        np.testing.assert_array_equal(read_mask(path, 8, column=column, ordering="nested"), WEIGHTS)

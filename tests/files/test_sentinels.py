import healpy as hp
import numpy as np
import pytest

from modemix.files.maps.healpix import is_unseen
from modemix.files.maps.masks import read_mask
from modemix.files.maps.sky import load_map, read_map

RANDOM = np.random.default_rng(2)
SKY = RANDOM.normal(size=(3, 3072))
HOLE = hp.pix2vec(16, np.arange(3072))[0] > 0.8
SCALED = [hp.UNSEEN * factor for factor in (1e6, 1e3, 1e-3, 1e-6, 1 / 2.7255e6, -0.97, 1e-12)]
OTHERS = [-1e30, 1e20, float(np.finfo("f4").max), -999, -9999, -32768, -999.9]


@pytest.fixture
def written(tmp_path):
    def write(maps, dtype=np.float64):
        hp.write_map(tmp_path / "map.fits", maps, dtype=dtype, overwrite=True)
        return tmp_path / "map.fits"

    return write


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("sentinel", SCALED + OTHERS)
def test_sentinels_are_unseen(written, sentinel, dtype):
    for size in (1e-5, 600):
        maps = np.where(HOLE, sentinel, size * SKY).astype(dtype)
        np.testing.assert_array_equal(is_unseen(maps), [HOLE] * 3)
        sky = load_map(written(maps, dtype))
        np.testing.assert_array_equal(sky.values, np.where(HOLE, 0, maps))
        np.testing.assert_array_equal(sky.seen, ~HOLE)


@pytest.mark.parametrize("sentinel", [*SCALED[:-1], *OTHERS])
def test_sentinels_weigh_nothing(written, sentinel):
    np.testing.assert_array_equal(read_mask(written(np.where(HOLE, sentinel, 1)), 16), ~HOLE)


def test_averaged_sentinels_are_unseen(written):
    coarse = hp.ud_grade(np.where(HOLE, 1e6 * hp.UNSEEN, SKY[0]), 4)
    expected = hp.ud_grade(SKY[0], 4) * (hp.ud_grade(1.0 * HOLE, 4) == 0)
    np.testing.assert_allclose(read_map(written(coarse))[0], expected)


def test_smoothed_sentinels_are_refused(written, refused):
    marked = np.where(HOLE, 1e-6 * hp.UNSEEN, SKY[0])
    kernel = np.exp(-(np.arange(-20, 21) ** 2) / 4)
    for smoothed in (hp.smoothing(marked, fwhm=0.2), np.convolve(marked, kernel, "same")):
        refused("UNSEEN was smoothed", read_map, written(smoothed))
        refused("UNSEEN was smoothed", read_mask, written(smoothed), 16)


@pytest.mark.parametrize("fill", [-1e10, 12345, -999e-3 * 50])
def test_an_unknown_fill_value_is_refused(written, refused, fill):
    refused("may mark missing data", read_map, written(np.where(HOLE, fill, SKY)))


def test_a_doubtful_weight_is_refused(written, refused):
    refused("may mark missing data", read_mask, written(np.where(HOLE, 9999, 1)), 16)


@pytest.mark.parametrize(
    "values",
    [
        1e12 * SKY,
        np.round(700 * SKY),
        np.round(60 * SKY),
        np.round(2e4 * SKY).clip(-32000, 32000),
        hp.ud_grade(np.round(700 * SKY[:, :768]), 16),
        np.where(np.arange(3072) == 5, 1e9, SKY),
        np.where(HOLE, 1.0, 1e-17 * SKY),
        np.where(HOLE, 0, 50 + SKY),
        np.ones((3, 3072)),
    ],
)
def test_real_data_are_kept(written, values):
    assert not is_unseen(values).any()
    np.testing.assert_array_equal(read_map(written(values)), values)


@pytest.mark.parametrize("weights", [1e16 * SKY[0] ** 2, 999.0 * HOLE, np.arange(3072.0)])
def test_real_weights_are_kept(written, weights):
    np.testing.assert_array_equal(read_mask(written(weights), 16), weights)


def test_any_shape_and_type():
    assert is_unseen(np.float32(hp.UNSEEN)).shape == ()
    assert is_unseen(np.zeros((2, 0))).shape == (2, 0)
    assert is_unseen(np.array([[[3, -32768]]], dtype=np.int16)).tolist() == [[[False, True]]]

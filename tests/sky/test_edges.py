"""Tapers, margins and smoothing, against sums over all pairs of pixels and against healpy."""

import healpy as hp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from modemix.files.maps.masks import box_mask
from modemix.sky.edges import apodize, widened
from modemix.sky.single import smooth

NSIDE = 8
DIRECTIONS = np.array(hp.pix2vec(NSIDE, np.arange(768))).T
COSINES = DIRECTIONS @ DIRECTIONS.T


@given(seed=st.integers(0, 999), dec=st.integers(-90, 20), radius=st.floats(8.1, 70.1))
def test_distances_are_to_the_nearest_pixel_across_the_edge(seed, dec, radius):
    rng = np.random.default_rng(seed)
    weights = box_mask(NSIDE, (300, 170), (dec, dec + 70)) * rng.uniform(1, 2, 768)
    weights[rng.integers(768, size=3)] = 0
    inside, unit = weights > 0, 1 - np.cos(np.radians(radius))
    x = np.sqrt(np.clip((1 - COSINES[:, ~inside].max(axis=1)) / unit, 0, 1))
    expected = weights * np.sin(np.pi * x / 2) ** 2
    np.testing.assert_allclose(apodize(weights, radius, "C2"), expected, atol=1e-12)
    np.testing.assert_array_equal(
        widened(inside, radius), 1 - COSINES[:, inside].max(axis=1) < unit
    )


def test_the_full_sky_has_no_edge():
    assert (apodize(np.ones(768), 20) == 1).all()
    assert widened(np.ones(768, dtype=bool), 20).all()


def test_smoothing_is_healpys():
    values = np.random.default_rng(0).normal(size=3072)
    expected = hp.smoothing(values, np.radians(25), iter=0)
    np.testing.assert_allclose(smooth(values, 25), expected, atol=1e-6)

from contextlib import contextmanager
from unittest.mock import patch

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_jacobi, gammaln

from modemix.estimate.pseudo import cross_spectra
from modemix.grids import Healpix
from modemix.sky import transform
from modemix.sky.arcs import Arc
from modemix.sky.beams import gaussian_beam, pixel_window
from modemix.sky.effort import Effort
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.sky.transform import Rings
from modemix.sky.wigner import harmonics, harmonics_of_one, wigner_d

NSIDE, LMAX = 8, 23
# The smaller makes a transform take its orders m in several passes.
workspaces = st.sampled_from([1, transform._PHASE_BYTES, "ducc0"])


@contextmanager
def in_the_way_of(workspace):
    """In a batch with so many bytes of room, or with ducc0, whichever would be faster."""
    with (
        patch.object(transform, "_PHASE_BYTES", workspace),
        patch.object(Effort, "prefers_ducc0", lambda *_: workspace == "ducc0"),
    ):
        yield


def some_pixels(rng):
    """Whole rings, rings with holes, or a patch across longitude zero."""
    if rng.random() < 0.3:
        return hp.query_disc(NSIDE, [1, 0, rng.normal()], rng.uniform(0.2, 1.5))
    first = rng.integers(0, 600)
    return first + np.flatnonzero(rng.random(768 - first) < rng.uniform(0.05, 1.5))


def as_healpy(modes, alm, lmax=LMAX):
    whole = np.zeros((len(alm), hp.Alm.getsize(lmax)), dtype=complex)
    whole[:, hp.Alm.getidx(lmax, modes.ell, modes.m)] = alm
    return whole


@given(st.integers(2, LMAX), st.sampled_from([1, 1, 4, 30]), workspaces, st.integers(0, 2**31))
def test_skies_match_healpy(low, width, workspace, seed):
    rng, modes = np.random.default_rng(seed), Multipoles(low, min(low + width, LMAX + 1))
    pixels, amplitude, beam = some_pixels(rng), rng.random((3, LMAX + 1)), rng.random((2, LMAX + 1))
    alm = gaussian_alm(np.outer([1, 1, 1, 0, 0, 0], np.ones(LMAX + 1)), modes, [seed], range(2))
    skies = DrawnSkies(NSIDE, [Draws("x", modes, range(2), amplitude, lambda: alm)], "TEBS", beam)
    seen = alm[..., 1] * (amplitude * beam[[0, 1, 1]])[:, modes.ell]
    with in_the_way_of(workspace):
        found = skies.render(pixels, slice(1, None))[:, :, ::2].T
    for maps, keep in zip(found, [*np.eye(3), np.ones(3)], strict=True):
        expected = hp.alm2map(as_healpy(modes, seen * keep[:, None]), NSIDE)
        np.testing.assert_allclose(maps, expected[:, pixels], atol=2e-5)


@given(st.sampled_from([1, 3, 9, 110]), workspaces, st.integers(0, 2**31))
def test_cross_spectra_match_anafast(draws, workspace, seed):
    rng = np.random.default_rng(seed)
    pixels = some_pixels(rng)
    maps = rng.normal(size=(len(pixels), 3, 2, draws)).astype(np.float32)
    weights, whole = rng.random((2, len(pixels))), np.zeros((2, 3, 768))
    whole[:, :, pixels] = maps[..., -1].T * weights[[0, 1, 1]]
    with in_the_way_of(workspace):
        found = cross_spectra(maps, Rings(NSIDE, pixels), weights, LMAX)[-1]
    for i, j in np.ndindex(2, 2):
        expected = (
            hp.anafast(whole[i], whole[j], iter=0) + hp.anafast(whole[j], whole[i], iter=0)
        ) / 2
        np.testing.assert_allclose(found[i, j], expected, atol=1e-5 * np.abs(expected).max())


@given(st.sets(st.integers(0, 27), min_size=1))
def test_an_arc_is_the_shortest_through_its_pixels(places):
    places = np.array(sorted(places))
    arc = Arc.through(places, 28, 0.1)
    longitudes = arc.middle + arc.spacing * arc.offsets
    np.testing.assert_allclose(np.exp(1j * longitudes), np.exp(0.1j + 2j * np.pi * places / 28))
    assert np.ptp(arc.offsets) == min(((places - start) % 28).max() for start in places)
    assert arc.steps == np.abs(arc.offsets).max() + 1


def test_transforms_match_healpy_at_flight_resolution():
    nside, modes = 512, Multipoles(2, 801)
    pixels = hp.query_disc(nside, [1, 0, -1], 0.3)
    ones = np.ones((3, modes.high))
    alm = gaussian_alm(np.vstack([ones, 0 * ones]), modes, [0], range(1))
    skies = DrawnSkies(nside, [Draws("x", modes, range(1), ones, lambda: alm)], "S", ones)
    maps, whole = skies.render(pixels, slice(None)), np.zeros((3, 12 * nside**2))
    whole[:, pixels] = hp.alm2map(as_healpy(modes, alm[..., 0], 800), nside)[:, pixels]
    np.testing.assert_allclose(maps[..., 0].T, whole[:, pixels], atol=1e-5 * whole.max())
    found = cross_spectra(maps[:, :, None], Rings(nside, pixels), np.ones((2, len(pixels))), 800)
    expected = hp.anafast(whole, lmax=800, iter=0)
    np.testing.assert_allclose(found[0, 0, 0], expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize(("m", "s"), [(0, 0), (2, -2), (2, 2), (1, 2), (1, -2), (7, 2), (40, 0)])
def test_wigner_d_matches_jacobi_polynomials(m, s):
    theta, ell, a, b = np.linspace(0.01, 3.1, 50), 90, abs(m - s), abs(m + s)
    k = ell - max(m, abs(s))
    norm = np.exp(
        (gammaln(k + 1) + gammaln(k + a + b + 1) - gammaln(k + a + 1) - gammaln(k + b + 1)) / 2
    )
    expected = (
        norm * np.sin(theta / 2) ** a * np.cos(theta / 2) ** b * eval_jacobi(k, a, b, np.cos(theta))
    )
    sign = (-1) ** (m - s) if m > s else 1
    np.testing.assert_allclose(wigner_d(m, s, theta, ell)[ell], sign * expected, atol=1e-12)


def test_wigner_d_survives_underflow_at_high_m():
    """Σ_m d² = 1. At this angle the terms near m = 1,400 start from below 1e-600."""
    theta = np.array([0.37])
    d = np.array([wigner_d(m, 0, theta, 4000)[-1, 0] for m in range(1700)])
    assert 2 * (d**2).sum() - d[0] ** 2 == pytest.approx(1, abs=1e-8)


@given(st.sampled_from([2, 3, 40, 4000]), st.sampled_from([0, 2, -2]), st.floats(1e-9, 3.14159))
def test_the_recursion_in_m_gives_that_in_ell(ell, s, angle):
    theta, orders = np.array([angle, 0.37]), [*range(3), *range(3, ell + 1, 1 + ell // 40)]
    expected = np.array([harmonics(m, s, theta, ell, ell + 1)[0] for m in orders])
    np.testing.assert_allclose(harmonics_of_one(ell, s, theta)[:, orders].T, expected, atol=1e-6)


def test_gaussian_skies_have_their_six_spectra():
    cl, modes = np.outer([900, 4, 0.01, -30, 0.08, 0.6], np.ones(LMAX + 1)), Multipoles(2, LMAX + 1)
    alm = gaussian_alm(cl, modes, [1], range(400))
    found = np.array(
        [hp.alm2cl(as_healpy(modes, alm[..., i]))[:, 2:].mean(axis=1) for i in range(400)]
    )
    assert np.all(np.abs(found.mean(axis=0) - cl[:, 0]) < 4 * found.std(axis=0) / 20)


def test_gaussian_beam_matches_healpy():
    expected = hp.gauss_beam(np.radians(41 / 60), 300, pol=True)[:, :2].T
    np.testing.assert_allclose(gaussian_beam(41, 300), expected, rtol=1e-12)


@pytest.mark.parametrize("nside", [16, 128, 512])
def test_pixel_window_matches_the_healpix_table(nside, healpy_data):
    table = healpy_data / f"data/pixel_window_n{nside:04d}.fits"
    expected = np.array(hp.read_cl(table))[:, 2 : 3 * nside]
    np.testing.assert_allclose(pixel_window(nside, 3 * nside - 1)[:, 2:], expected, atol=1e-3)


@given(st.integers(0, 2**31))
def test_ducc0_gives_the_seven_fields_of_purification(seed):
    rng, found = np.random.default_rng(seed), []
    pixels = some_pixels(rng)
    maps, weights = rng.normal(size=(len(pixels), 3, 3)), rng.normal(size=(len(pixels), 7))
    maps[:, 1:, 0] = maps[:, 0, 1] = 0
    for way in (2**20, "ducc0"):
        with in_the_way_of(way):
            runs = Rings(NSIDE, pixels).analyze(maps, LMAX, 5, weights)
            found.append(
                np.hstack([one[:, m:].copy() for _, alm in runs for m, one in enumerate(alm)])
            )
    np.testing.assert_allclose(*found, atol=1e-5)


def test_ducc0_takes_the_wide_arcs_and_the_small_batches():
    grid, every = Healpix(512), Multipoles(0, 1001)
    patch_ = Effort.of(grid, hp.query_disc(512, hp.ang2vec(45, -35, lonlat=True), 0.4))
    sphere = Effort.of(grid, grid.all_pixels)
    assert patch_.prefers_ducc0(every, 3, 1)
    assert not patch_.prefers_ducc0(every, 3, 96)
    assert sphere.prefers_ducc0(every, 3, 96)

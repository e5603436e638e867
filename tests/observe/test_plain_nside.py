"""What took an nside in a release still takes one, by position and by that name."""

import healpy as hp
import numpy as np
import plain
import pytest

from modemix.observe.check import check_observer
from modemix.observe.interface import Identity, MapSkies, all_pixels
from modemix.observe.ordering import OrderingProbe
from modemix.observe.timestream.merge import Merger, add_coverage
from modemix.observe.timestream.observer import Timestream, measure_coverage
from modemix.observe.timestream.pointing import boresight_frame, point
from modemix.observe.timestream.scans.scan import Block, Detectors
from modemix.sky.beams import pixel_window
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws
from modemix.sky.transform import Rings

NSIDE, NPIX, SAMPLES = 4, 192, 3000
PIXELS = np.arange(NPIX)
_RNG = np.random.default_rng(0)
_QUATS = _RNG.normal(size=(SAMPLES, 4))
BLOCK = Block(
    Detectors(np.array([[0.0, 0, 0, 1]]), np.zeros(1), np.ones(1), np.ones(1)),
    _QUATS / np.linalg.norm(_QUATS, axis=1, keepdims=True),
    *_RNG.random((3, SAMPLES)),
    sweeps=np.array([[0, SAMPLES]]),
    flags=np.zeros((1, SAMPLES), bool),
)
POINTED = plain.pointing(BLOCK, 0, NSIDE)[0]
HITS = np.bincount(POINTED, minlength=NPIX)


class Scan(list):
    block = list.__getitem__


@pytest.fixture(params=["by position", "by name"])
def call(request):
    """Calls a function with the arguments `before`, the nside, and those named `after`."""

    def called(function, *before, **after):
        if request.param == "by name":
            return function(*before, nside=NSIDE, **after)
        return function(*before, NSIDE, *after.values())

    return called


def test_skies_and_transforms(call):
    np.testing.assert_array_equal(call(all_pixels), PIXELS)
    assert call(pixel_window, lmax=8)[0, 8] == pytest.approx(0.8, abs=0.05)
    rings = call(Rings, pixels=PIXELS)
    assert rings.nside == NSIDE
    np.testing.assert_allclose(rings.theta, np.unique(hp.pix2ang(NSIDE, PIXELS)[0]))

    alm = np.array([0, 0, 1, 0, 0, 0], np.complex64)
    draws = Draws("a", Multipoles(0, 3), range(1), np.ones((3, 3)), lambda: alm[None, :, None])
    skies = call(DrawnSkies, draws=[draws], modes="T", beam=np.ones((2, 3)))
    assert skies.nside == NSIDE
    expected = hp.alm2map(alm.astype(complex), NSIDE)
    np.testing.assert_allclose(skies.render(PIXELS, slice(None))[:, 0, 0], expected, atol=1e-6)


def test_checks(call):
    assert call(check_observer, Identity(), pixels=PIXELS).problems == []
    nested = hp.reorder(sky := np.random.default_rng(1).normal(size=NPIX), r2n=True)
    assert call(OrderingProbe, mask=PIXELS).fault(PIXELS, sky, nested) == "the output is NESTED"


def test_pointing(call):
    out = {"pixel": np.empty(SAMPLES, np.int32), "q": np.empty(SAMPLES), "u": np.empty(SAMPLES)}
    frame, quat = boresight_frame(BLOCK, 0, SAMPLES), BLOCK.detectors.quats[0]
    call(point, frame=frame, quat=quat, angle=0.0, efficiency=1.0, **out)
    np.testing.assert_array_equal(out["pixel"], POINTED)

    call(add_coverage, BLOCK, normal=(normal := np.zeros((NPIX, 6))))
    np.testing.assert_allclose(normal[:, 0], HITS)
    np.testing.assert_allclose(call(measure_coverage, Scan([BLOCK])).on(PIXELS)[:, 0, 0], HITS)
    merger = call(Merger, rows=PIXELS.astype(np.int32), order=1, abscissa="time")
    assert set(merger.merge(iter([BLOCK]), 10**4).pixels) == set(POINTED)


def test_the_timestream_observer(call):
    sky, observer = np.random.default_rng(2).normal(size=(3, NPIX)), call(Timestream, Scan([BLOCK]))
    assert observer.nside == NSIDE
    observed = observer.observe(MapSkies(sky[None]), PIXELS)[:, :, 0].T
    np.testing.assert_allclose(observed, plain.reobserve(Scan([BLOCK]), sky), atol=1e-5)

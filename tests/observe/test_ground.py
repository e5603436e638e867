"""The built-in ground survey."""

from dataclasses import replace

import erfa
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import ROOT
from scipy.spatial.transform import Rotation

from modemix import InputError
from modemix.config import parse_config
from modemix.config.load import load_config
from modemix.files.maps.masks import box_mask
from modemix.grids import Healpix
from modemix.observe.coverage import well_conditioned
from modemix.observe.interface import MapSkies, Part, all_pixels
from modemix.observe.kind import Setup
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream, measure_coverage
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.observe.timestream.scans.ground import GroundScan, GroundSurvey
from modemix.observe.timestream.scans.thinning import select

SURVEY = GroundSurvey(detectors=5, scan_speed=0.2, sample_rate=0.2, plate_frequency=0.019)
PAIRS = np.arange(3)


@pytest.mark.parametrize("index", range(4))
def test_the_patch_rises_and_sets_through_scans_of_one_elevation(index):
    block = GroundScan(replace(SURVEY, sample_rate=5, scan_speed=2), "r").observation(
        index, PAIRS[:1]
    )
    x, y, z = Rotation.from_quat(block.boresight).apply([0, 0, 1]).T
    hour = 2 * np.pi * block.time / 86164.1 - np.arctan2(y, x)
    azimuth, elevation = erfa.hd2ae(hour, np.arcsin(z), np.radians(-23))
    np.testing.assert_allclose(np.exp(1j * azimuth), np.exp(1j * block.azimuth), atol=1e-9)
    assert np.ptp(elevation) < 1e-9 and 40 <= np.degrees(elevation[0]) <= 50
    assert np.median(np.sin(hour)) * (-1) ** index < -0.3, "rising on even days"

    speed, good = 5 * np.degrees(np.abs(np.diff(block.azimuth))), ~block.flags[0]
    np.testing.assert_allclose(speed[good[1:] & good[:-1]], 2, rtol=1e-6)
    assert 5 * np.abs(np.diff(speed)).max() < 1.001, "the turnarounds are smooth"
    assert not good[block.sweeps[:, 0]].any()
    np.testing.assert_allclose(np.diff(np.unwrap(block.plate)), 2 * np.pi * 0.019 / 5, rtol=1e-6)
    assert 1 - good[1:][speed > 1.9999].mean() == pytest.approx(0.03, abs=0.004)


@pytest.mark.parametrize(
    "patch",
    [{}, {"ra": (340, 30), "dec": (-25, 10)}, {"latitude": 35, "dec": (20, 65)}],
    ids=["default", "across ra 0", "northern"],
)
def test_every_split_sees_the_patch_rising_and_setting(patch):
    survey = replace(SURVEY, **patch)
    scan, inside = GroundScan(survey, "r"), np.flatnonzero(box_mask(16, survey.ra, survey.dec))
    np.testing.assert_array_equal(np.unique(scan.labels), range(SPLITS))
    for split in (0, SPLITS - 1):
        assert set(scan.observations[scan.labels == split] % 2) == {0, 1}
        coverage = measure_coverage(select(scan, Part(split), "r"), 16)
        assert well_conditioned(coverage.on(inside), 0.1).all()


@given(st.integers(0, 600), st.sets(st.integers(0, 2), min_size=1))
def test_a_sweep_is_the_same_alone_as_within_its_observation(index, pairs):
    scan, pairs = GroundScan(SURVEY, "r"), np.array(sorted(pairs))
    which = scan.observations[index]
    whole, part = scan.observation(which, PAIRS), scan.sweep(index, pairs)
    start, stop = whole.sweeps[index - np.argmax(scan.observations == which)]
    rows = np.isin(np.arange(5) // 2, pairs)
    assert stop - start == scan.sizes[index, 2]
    np.testing.assert_array_equal(part.flags, whole.flags[rows, start:stop])
    np.testing.assert_array_equal(part.boresight, whole.boresight[start:stop])
    np.testing.assert_array_equal(part.detectors.quats, whole.detectors.quats[rows])


def test_the_blocks_hold_every_sample_once():
    scan = GroundScan(replace(SURVEY, detectors=131, observations=2), "r")
    blocks = [scan.block(index) for index in range(len(scan))]
    assert len(blocks) >= 6
    whole = [scan.observation(index, np.arange(66)).flags for index in (0, 1)]
    assert sum(block.flags.size for block in blocks) == scan.samples == sum(map(np.size, whole))
    assert sum(block.flags.sum() for block in blocks) == sum(map(np.sum, whole))


def test_one_polynomial_matches_least_squares_per_sample():
    scan, sky = GroundScan(replace(SURVEY, observations=2), "r"), np.cos(np.arange(2304.0) ** 2)
    found = Timestream(scan, 8).observe(MapSkies(sky.reshape(1, 3, -1)), all_pixels(8))
    np.testing.assert_allclose(found.T[0], plain.reobserve(scan, sky.reshape(3, -1)), atol=1e-4)


def test_a_part_of_a_long_survey_is_observed_in_one_pass(monkeypatch, tmp_path):
    """Only its outermost detectors reach its rim, and a small probe of the scan misses that."""
    survey = {"detectors": 400, "field_of_view": 35, "hours": 0.2, "sample_rate": 0.2}
    kind = TimestreamKind(survey=survey | {"plate_frequency": 0.019}, order=1)
    setup, part = Setup("r", Healpix(32), tmp_path), Part(thin=10, key=(1,))
    skies = MapSkies(np.cos(np.arange(3 * 12288.0) ** 2).reshape(1, 3, -1))
    alone = kind.part_observer(setup, part)
    expected = alone.bin(skies, alone.coverage.pixels)
    monkeypatch.setattr("modemix.observe.timestream.parts._PROBE_SAMPLES", 1000)
    monkeypatch.delattr(Timestream, "bin")
    (found,) = kind.parts_observer({setup: 1}).observe([part], skies, alone.coverage.pixels)
    np.testing.assert_allclose(found.maps, expected, atol=1e-4)


def test_demodulated_detectors_leak_no_intensity_into_polarization():
    sky = np.zeros((1, 3, 768))
    sky[0, 0] = np.cos(np.arange(768.0) ** 2)
    scans = (GroundScan(replace(SURVEY, observations=2, demodulated=d), "r") for d in (False, True))
    real, pseudo = (Timestream(scan, 8).observe(MapSkies(sky), all_pixels(8)) for scan in scans)
    assert np.abs(real[:, 1:]).max() > 1e-2 and not pseudo[:, 1:].any()
    assert np.median(np.abs(real - pseudo)[real[:, 0, 0] != 0, 0]) < 2e-3


@pytest.mark.parametrize(
    ("observer", "cause"),
    [
        ({"survey": {"dec": [-80, -40]}}, "only declinations from -73 to 27"),
        ({"survey": {"elevation": [50, 40]}}, "lowest and the highest"),
        ({"survey": {"observations": 10}}, "at least 28"),
        ({"survey": {"plate_frequency": 2}}, "under 0.5 Hz"),
        ({"survey": {}, "flight": {"days": 1}}, "a flight is given too"),
        ({"survey": {}, "pointing": "a.h5"}, "pointing files are given too"),
    ],
)
def test_a_survey_that_cannot_be_made_is_refused(observer, cause):
    with pytest.raises(InputError, match=cause):
        parse_config({"observer": observer})


def test_the_example_is_a_valid_config_that_can_simulate_data():
    config = load_config(ROOT / "examples/ground.yaml")
    assert config.flies and config.data.simulate
    assert config.observer.chain.short_form is None

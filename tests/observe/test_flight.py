import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from modemix.observe.timestream.scans.flight import SPLITS, Flight, FlightScan

FLIGHT = Flight(sample_rate=10)


def test_sweeps_keep_their_elevation_while_the_sky_turns():
    scan, elevations = FlightScan(FLIGHT, "r"), []
    for block in map(scan.block, range(0, len(scan), 37)):
        x, y, z = Rotation.from_quat(block.boresight).apply([0, 0, 1]).T
        sidereal = 2 * np.pi * block.time / 86164.1 - np.radians(15) * block.time / 86400
        azimuth, elevation = erfa.hd2ae(
            sidereal - np.arctan2(y, x), np.arcsin(z), np.radians(-77.85)
        )
        np.testing.assert_allclose(np.exp(1j * azimuth), np.exp(1j * block.azimuth), atol=1e-9)
        assert np.ptp(elevation) < 1e-9
        speed = np.abs(np.diff(block.azimuth))
        assert speed[0] < speed.max() / 20 and block.flags[:, [0, -1]].all()
        elevations.append(elevation[0])
    assert np.degrees(np.ptp(elevations)) > 30


def test_plate_steps_and_glitches():
    scan = FlightScan(FLIGHT, "r")
    blocks = [scan.block(index) for index in range(len(scan))]
    assert {round(np.degrees(block.plate[0]) % 90, 6) % 90 for block in blocks} == {
        0,
        22.5,
        45,
        67.5,
    }
    glitches = np.array([block.flags[:, 20:-20:2] for block in blocks])
    assert abs(glitches.mean() - FLIGHT.flagged) < 4 * np.sqrt(FLIGHT.flagged / glitches.size)


def test_splits_are_interleaved_three_minute_segments():
    scans = [FlightScan(FLIGHT, "r", split) for split in range(SPLITS)]
    assert sum(scan.samples for scan in scans) == FlightScan(FLIGHT, "r").samples
    for split, scan in enumerate(scans):
        times = np.concatenate([scan.block(index).time for index in range(len(scan))])
        assert set(times // 180 % 14) == {split}

import os
import subprocess
import sys
from dataclasses import replace

import healpy as hp
import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_info, threadpool_limits

from modemix.observe.coadd import weights_by_coverage
from modemix.observe.coverage import Coverage
from modemix.observe.interface import MapSkies, all_pixels
from modemix.observe.timestream.observer import Timestream, measure_coverage
from modemix.observe.timestream.pointing import boresight_frame, point
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.observe.timestream.scans.scan import Block, Detectors
from modemix.sky.multipoles import Multipoles
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm

NSIDE = 16
FLIGHT = Flight(sweeps=30, detectors=6, sample_rate=20, flagged=0.1)


class Blocks(list):
    block = list.__getitem__


def skies(count=2, nside=NSIDE):
    return np.random.default_rng(0).normal(size=(count, 3, 12 * nside**2))


def observe(scan, maps, **options):
    nside = hp.npix2nside(maps.shape[-1])
    return Timestream(scan, nside, **options).observe(MapSkies(maps), all_pixels(nside)).T


def awkward_scan(seed, spin):
    """Sweeps of 0 to 12 samples among long ones, and an azimuth that wraps."""
    rng, scan, blocks = np.random.default_rng(seed), FlightScan(FLIGHT, "r"), Blocks()
    for block in map(scan.block, range(len(scan))):
        edges = np.cumsum([40, *rng.integers(0, 13, 6), 150, 200])
        flags = block.flags.copy()
        flags[0, edges[-2] + 4 :] = True
        detectors = replace(block.detectors, efficiency=rng.uniform(0.7, 1, 6), angle=rng.random(6))
        # The two of a pair share their line of sight, and are not at right angles.
        rolls = Rotation.from_rotvec(np.outer(np.arange(6) / 5, [0, 0, 1]))
        detectors = replace(
            detectors, quats=(Rotation.from_quat(detectors.quats) * rolls).as_quat()
        )
        blocks.append(
            replace(
                block,
                detectors=detectors,
                sweeps=np.column_stack([edges[:-1], edges[1:]]),
                flags=flags,
                azimuth=(block.azimuth - block.azimuth[200]) % (2 * np.pi),
                plate=block.plate + spin * block.time,
            )
        )
    return blocks


@pytest.mark.parametrize("order", [0, 3, 5, 8])
def test_flight_matches_least_squares_per_sample(order):
    scan, maps = FlightScan(FLIGHT, "r"), skies()
    expected = plain.reobserve(scan, maps[1], order)
    assert np.abs(expected - maps[1])[expected != 0].max() > 0.1
    np.testing.assert_allclose(observe(scan, maps, order=order)[1], expected, atol=1e-4)


@pytest.mark.parametrize(("spin", "abscissa"), [(0, "azimuth"), (13, "azimuth"), (13, "time")])
def test_short_sweeps_flags_and_a_spinning_plate(spin, abscissa):
    scan, maps = awkward_scan(1, spin), skies()
    expected = plain.reobserve(scan, maps[0], abscissa=abscissa, rcond=1e-2)
    assert (expected != 0).sum() > 300
    found = observe(scan, maps, abscissa=abscissa, rcond=1e-2)[0]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("lost", [0.05, 0.2, 0.35, 0.6, 0.9])
def test_detectors_that_lose_different_parts_of_a_sweep(lost):
    """From those that can mix the polynomials of the others, to those that need their own."""
    scan, maps = FlightScan(FLIGHT, "r"), skies()
    blocks = Blocks(map(scan.block, range(len(scan))))
    for block in blocks:
        count = int(lost * len(block.time))
        block.flags[0, :count] = block.flags[2, 20 : 20 + count] = block.flags[5, -count:] = True
    expected = plain.reobserve(blocks, maps[0], rcond=1e-2)
    np.testing.assert_allclose(observe(blocks, maps, rcond=1e-2)[0], expected, atol=1e-4)


def test_flagged_samples_may_hold_anything():
    clean = awkward_scan(2, 0)
    dirty = Blocks()
    for index, block in enumerate(clean):
        flags = block.flags.copy()
        flags[:, 120:125] = True
        clean[index] = replace(block, flags=flags)
        boresight, azimuth = block.boresight.copy(), block.azimuth.copy()
        boresight[120:122], boresight[122:125], azimuth[120:125] = 0, np.nan, np.nan
        dirty.append(replace(block, flags=flags, boresight=boresight, azimuth=azimuth))
    np.testing.assert_allclose(observe(dirty, skies()), observe(clean, skies()), atol=1e-5)


def test_no_filter_returns_the_input_on_well_conditioned_pixels():
    scan, maps = FlightScan(FLIGHT, "r"), skies()
    expected = plain.reobserve(scan, maps[0], order=None)
    found = observe(scan, maps, order=None)[0]
    np.testing.assert_array_equal(found, np.where(expected != 0, maps[0], 0).astype(np.float32))


def test_result_does_not_depend_on_batch_threads_or_pixels_wanted():
    scan, maps = FlightScan(FLIGHT, "r"), skies(100)
    maps[:32, 1:] = maps[32:64, 0] = 0
    together = observe(scan, maps)
    # Threads add the sweeps in another order, so the kernel's float32 accuracy is the limit.
    np.testing.assert_allclose(observe(scan, maps, threads=3), together, atol=1e-4 * maps.max())
    np.testing.assert_allclose(observe(scan, maps[[3, 40, 99]]), together[[3, 40, 99]], atol=1e-5)
    some = all_pixels(NSIDE)[::3]
    part = Timestream(scan, NSIDE).observe(MapSkies(maps), some).T
    np.testing.assert_allclose(part, together[:, :, some], atol=1e-5)


def test_threads_synthesize_their_own_rings_of_the_same_skies():
    modes, ones, pixels = Multipoles(2, 30), np.ones((3, 30)), all_pixels(NSIDE)
    alm = gaussian_alm(np.vstack([ones, 0 * ones]), modes, [0], range(15))
    drawn = DrawnSkies(NSIDE, [Draws("x", modes, range(15), ones, lambda: alm)], "TEB", ones)
    maps, scan = drawn.render(pixels, slice(None)).T, FlightScan(FLIGHT, "r")
    found = Timestream(scan, NSIDE, threads=3).observe(drawn, pixels).T
    np.testing.assert_allclose(found, observe(scan, maps), atol=1e-4 * maps.max())


def test_threads_do_not_start_those_of_blas():
    seen = []

    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class Watched(MapSkies):
        def render(self, *args):
            seen.append(blas_threads())
            return super().render(*args)

    observer = Timestream(FlightScan(FLIGHT, "r"), NSIDE, threads=2)
    with threadpool_limits(2):
        observer.observe(Watched(skies()), all_pixels(NSIDE))
        assert blas_threads() == {2}
    assert seen == [{1}, {1}]


def test_the_splits_together_cover_what_the_flight_does():
    parts = [measure_coverage(FlightScan(FLIGHT, "r", split), NSIDE) for split in range(14)]
    joined, whole = Coverage.of_parts(parts), measure_coverage(FlightScan(FLIGHT, "r"), NSIDE)
    np.testing.assert_array_equal(joined.pixels, whole.pixels)
    np.testing.assert_allclose(joined.normal, whole.normal, atol=1e-9)


def test_coadded_receivers_equal_one_map_of_all_their_samples():
    scans, maps, pixels = [FlightScan(FLIGHT, name) for name in "ab"], skies(), all_pixels(NSIDE)
    observers = [Timestream(scan, NSIDE) for scan in scans]
    each = [observer.observe(MapSkies(maps), pixels) for observer in observers]
    shares = weights_by_coverage([observer.coverage.on(pixels) for observer in observers], 1e-3)
    joint = plain.reobserve(Blocks(s.block(i) for s in scans for i in range(len(s))), maps[0])
    both = (each[0][:, 0, 0] != 0) & (each[1][:, 0, 0] != 0)
    coadded = (shares[0] @ each[0] + shares[1] @ each[1])[both, :, 0]
    np.testing.assert_allclose(coadded, joint.T[both], atol=1e-4)


@given(st.integers(0, 13), st.integers(0, 2**31))
def test_pointing_matches_healpy_all_over_the_sphere(power, seed):
    count, rng = 5000, np.random.default_rng(seed)
    quats = Rotation.from_quat(rng.normal(size=(count + 1, 4))).as_quat()
    detectors = Detectors(quats[:1], rng.random(1), rng.random(1), np.ones(1))
    block = Block(detectors, quats[1:], rng.random(count), None, None, None, None)
    pixel, q, u = np.empty(count, np.int32), np.empty(count), np.empty(count)
    frame = boresight_frame(block, 0, count)
    point(2**power, frame, quats[0], detectors.angle[0], detectors.efficiency[0], pixel, q, u)
    expected, weights = plain.pointing(block, 0, 2**power)
    np.testing.assert_array_equal(pixel, expected)
    np.testing.assert_allclose([q, u], weights[1:], atol=1e-9)


_ON_ANOTHER_CPU = """
import sys, numpy as np
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.observe.interface import MapSkies, all_pixels
from modemix.observe.timestream.observer import Timestream
from modemix.native.vectors import LANES
maps = np.random.default_rng(0).normal(size=(20, 3, 3072))
observer = Timestream(FlightScan({flight}, "r"), 16)
np.save(sys.argv[1], observer.observe(MapSkies(maps), all_pixels(16)).T)
print(LANES)
"""


@pytest.mark.thorough
def test_other_cpus_share_one_cache_at_the_same_time(tmp_path):
    from modemix.native.compiled import cpu_features

    cpus = [("generic", "", "8"), ("generic", "", "8")]
    cpus += [("haswell", "+avx,+avx2,+fma", "16")] * ("avx2" in cpu_features())
    children = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                _ON_ANOTHER_CPU.format(flight=FLIGHT),
                tmp_path / f"{index}.npy",
            ],
            env=os.environ
            | {
                "NUMBA_CPU_NAME": name,
                "NUMBA_CPU_FEATURES": features,
                "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            },
            stdout=subprocess.PIPE,
            text=True,
        )
        for index, (name, features, _) in enumerate(cpus)
    ]
    assert [child.communicate()[0].strip() for child in children] == [lanes for *_, lanes in cpus]
    assert len(list((tmp_path / "cache").iterdir())) == len(set(cpus))
    expected = observe(FlightScan(FLIGHT, "r"), skies(20))
    for index in range(len(cpus)):
        np.testing.assert_allclose(np.load(tmp_path / f"{index}.npy"), expected, atol=1e-4)

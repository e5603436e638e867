"""Detectors that keep T apart from Q and U: twins, shared flags, and skies that share a map."""

from dataclasses import replace

import healpy as hp
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modemix.config import parse_config
from modemix.estimate.pseudo import cross_spectra
from modemix.experiment.experiment import Experiment
from modemix.experiment.splitting import splitting_of
from modemix.grids import Healpix
from modemix.observe.interface import MapSkies, Part
from modemix.observe.kind import Setup
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream, measure_coverage
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.probes import _Blocks
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.observe.timestream.scans.scan import some_rows, with_shared_flags
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian
from modemix.sky.skies import DrawnSkies, Draws, PackedSkies
from modemix.sky.transform import Rings

GRID, EVERY = Healpix(16), np.arange(3072)
SETUP, SKIES = Setup("r", GRID, None), np.random.default_rng(0).normal(size=(2, 3, 3072))
FLIGHT = {"sweeps": 30, "detectors": 6, "sample_rate": 20, "flagged": 0.1}
SURVEY = {"detectors": 4, "scan_speed": 0.1, "sample_rate": 0.1, "plate_frequency": 0.009}
CHAIN = ["common_mode", {"kind": "ground", "order": 3}, "polynomial"]


def twins():
    """The pairs in turn are twins, differ in one flag, and differ in weight."""
    scan, blocks = FlightScan(Flight(**FLIGHT, flag_pairs=True), "r"), []
    for block in map(scan.block, range(len(scan))):
        flags, weight = block.flags.copy(), block.detectors.weight * [1, 1, 1, 1, 1, 1.5]
        flags[3, 100] ^= True
        plane = replace(block.detectors, weight=weight)
        blocks.append(replace(block, flags=flags, detectors=plane, plate=0.3 * block.time))
    return _Blocks(blocks)


@pytest.mark.parametrize("order", [2, 8])
def test_twins_share_their_entries_and_give_the_maps_of_least_squares(order):
    observer = Timestream(scan := twins(), GRID, order=order)
    found = observer.observe(MapSkies(SKIES), EVERY).T[1]
    np.testing.assert_allclose(found, plain.reobserve(scan, SKIES[1], order), atol=1e-4)
    merger = observer.merger(len(observer.coverage.pixels))
    merged = merger.merge(map(scan.block, range(len(scan))), 10**6)
    assert len(np.unique(merged.sweeps[:, 0])) == 5 * len(scan) * (order // 6 + 1)
    expected = measure_coverage(scan, GRID).normal[:, *np.triu_indices(3)]
    np.testing.assert_allclose(merger.normal, expected, atol=1e-9)


def observed(kind, part, skies):
    return next(kind.parts_observer({SETUP: 1.0}).observe([part], skies, EVERY)).maps


@pytest.mark.parametrize(
    ("scan", "shares", "is_apart"),
    [
        ({"flight": FLIGHT | {"flag_pairs": True}}, False, True),
        ({"flight": FLIGHT}, True, True),
        ({"flight": FLIGHT | {"detectors": 40}, "filters": CHAIN}, True, True),
        ({"survey": SURVEY, "filters": [*CHAIN, {"kind": "demodulate"}]}, False, True),
        ({"survey": SURVEY | {"demodulated": True}, "filters": CHAIN}, False, True),
        ({"flight": FLIGHT}, False, False),
        ({"survey": SURVEY | {"detectors": 5}}, False, False),
    ],
)
def test_t_rides_with_e_and_b_exactly_where_that_changes_nothing(scan, shares, is_apart):
    kind, beam = TimestreamKind(**scan), np.ones((2, 30))
    assert kind.keeps_t_apart(SETUP, shares_flags=shares) == is_apart
    draws = []
    for ell, count in (5, 3), (20, 17):
        alm = Gaussian().draw(one := Multipoles(ell, ell + 2), [ell], range(count))[None]
        draws.append(Draws(str(ell), one, range(count), np.ones((3, 30)), lambda alm=alm: alm))
    part, packed = Part(thin=2, key=(1,), shares_flags=shares), PackedSkies(GRID, draws, beam)
    expected = observed(kind, part, DrawnSkies(GRID, draws, "TEB", beam))
    off = np.abs(packed.unpacked(observed(kind, part, packed)) - expected).max()
    assert len(packed.names) == 40 and (off < 1e-5 * np.abs(expected).max()) == is_apart


@settings(max_examples=15)
@given(st.lists(st.sampled_from(["", "T", "Q", "QU", "TU", "TQU"]), min_size=1, max_size=4))
def test_spectra_of_maps_that_lack_some_fields_are_healpys(contents):
    maps = np.random.default_rng(1).normal(size=(768, 3, len(contents), 2)).astype(np.float32)
    maps *= np.array([[name in own for own in contents] for name in "TQU"])[..., None]
    maps[:400, :, -1] = 0
    found = cross_spectra(maps, Rings(Healpix(8), np.arange(768)), np.ones((2, 768)), 16)
    for i, j in np.ndindex(found.shape[1:3]):
        one, two = (maps[:, :, own, 1].T.astype(float) for own in (i, j))
        both = [hp.anafast(*pair, lmax=16, iter=0) for pair in ((one, two), (two, one))]
        np.testing.assert_allclose(found[1, i, j], np.mean(both, axis=0), atol=1e-6)


def test_a_pair_shares_flags_in_any_order_of_rows_and_a_dead_detector_stays_dead():
    block = some_rows(FlightScan(Flight(**FLIGHT), "r").block(0), np.array([0, 2, 4, 1, 3, 5]))
    block.flags[1] = True
    shared = with_shared_flags(replace(block, filter_flags=block.flags[:, ::-1]))
    np.testing.assert_array_equal(shared.flags, block.flags[[0, 1, 2, 0, 4, 2]])
    np.testing.assert_array_equal(shared.filter_flags, shared.flags[:, ::-1])


def test_shared_flags_leave_the_mean_of_samples_as_it_is():
    kind = TimestreamKind(flight=FLIGHT | {"sweeps": 400, "detectors": 40, "flagged": 0.3})
    skies = MapSkies(SKIES[:1])
    changes = [
        np.subtract(*(observed(kind, Part(None, 40, (key,), 0, on), skies) for on in (True, False)))
        for key in range(12)
    ]
    # Along the sky itself, where a gain would show. Twelve samples: the limit is Student's t.
    whole = kind.observer(SETUP).bin(skies, EVERY) / 40
    gains = np.sum(changes * whole, axis=(1, 3)) / np.sum(whole**2, axis=(0, 2))
    errors = gains.std(axis=0, ddof=1) / 12**0.5
    assert (np.abs(gains.mean(axis=0)) < 4 * errors).all() and errors.max() < 0.005


def splitting(folder, observer, **more):
    settings = {"nside": 16, "bins": [8, 16, 24], "buffer": 8, "observer": observer} | more
    settings["receivers"] = [{"name": "r", "band": 150, "fwhm": 200}]
    return splitting_of(Experiment(parse_config(settings), folder))[0]


@pytest.mark.thorough
def test_only_a_long_flight_shares_flags_and_only_for_a_precision(tmp_path):
    long = {"flight": {"sweeps": None, "detectors": 400, "sample_rate": 4}}
    found = splitting(tmp_path, long, precision=0.1)
    assert found.sharing_flags == ["150"] and not found.temperature_thin
    assert all(part.shares_flags for part in found.parts("150", ()))
    short = {"flight": long["flight"] | {"detectors": 40}}
    for other in long | {"share_flags": False}, short:
        own = splitting(tmp_path, other, precision=0.1)
        assert own.temperature_thin and not own.sharing_flags
    assert not splitting(tmp_path, long | {"thin": "auto"}).sharing_flags


@pytest.mark.thorough
def test_a_pointing_file_shares_flags_only_when_its_user_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("modemix.observe.timestream.sample_size._UNITS_PER_UNPAIRED", 50)
    scan = FlightScan(Flight(sweeps=400, detectors=40, sample_rate=4), "r")
    write_pointing(tmp_path / "r.h5", map(scan.block, range(len(scan))))
    observer = {"pointing": str(tmp_path / "r.h5")}
    assert not splitting(tmp_path, observer, precision=0.1).sharing_flags
    assert splitting(tmp_path, observer | {"share_flags": True, "thin": "auto"}).sharing_flags

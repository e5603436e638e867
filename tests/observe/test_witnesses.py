"""A thin sample takes its common mode from a few other detectors."""

from dataclasses import replace

import common_mode
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import SMALL, build

from modemix.config import parse_config
from modemix.grids import Healpix
from modemix.observe.interface import MapSkies, Part
from modemix.observe.kind import Setup
from modemix.observe.timestream import sample_size
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.probes import _Blocks
from modemix.observe.timestream.scans.ground import GroundScan, GroundSurvey
from modemix.observe.timestream.scans.scan import with_witnesses
from modemix.observe.timestream.scans.thinning import select
from modemix.stages.prepare import checked_run, plan_run

SURVEY = {"detectors": 40, "scan_speed": 0.1, "sample_rate": 0.05, "plate_frequency": 0.0047}
GROUND, SETUP = {"kind": "ground", "order": 3}, Setup("a", Healpix(16), None)
SKIES = MapSkies(np.random.default_rng(0).normal(size=(2, 3, 3072)))
EVERY = np.arange(3072)


def binned(kind, *blocks):
    observer = kind.observer(SETUP, _Blocks(list(blocks)))
    return observer.bin(SKIES, EVERY), observer.coverage.on(EVERY)


@pytest.mark.parametrize(
    "filters",
    [
        [GROUND, "common_mode", "polynomial"],
        ["common_mode", GROUND, "common_mode"],
        [{"kind": "demodulate", "decimate": 2}, {"kind": "common_mode", "stokes": "QU"}],
    ],
)
def test_with_all_as_witnesses_the_parts_add_up_to_the_whole(filters):
    survey = SURVEY | {"detectors": 6, "sample_rate": 0.1, "plate_frequency": 0.009}
    kind, scan = (
        TimestreamKind(survey=survey, filters=filters),
        GroundScan(GroundSurvey(**survey), "a"),
    )
    whole = scan.observation(3, np.arange(3))
    parts = [with_witnesses(scan.observation(3, np.array(own)), whole) for own in ([1], [0, 2])]
    for found, expected in zip(binned(kind, *parts), binned(kind, whole), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


def test_every_pair_is_a_witness_as_often_whether_or_not_it_is_mapped():
    scan = TimestreamKind(survey=SURVEY, filters=[GROUND, "common_mode"]).scan(SETUP)
    names = {weight: pair for pair, weight in enumerate(scan.block(0).detectors.weight[::2])}
    counts, both, mapped = np.zeros(20), 0, 0
    for key in range(20):
        sample = select(scan, Part(thin=10, key=(key,)), "a")
        for plane in (sample.block(index).detectors for index in range(len(sample))):
            pairs = np.array([names[weight] for weight in plane.weight])
            witnesses, own = set(pairs[plane.witness]), set(pairs[~plane.witness])
            counts[list(witnesses)] += 1
            both, mapped = both + len(witnesses & own), mapped + len(own)
    assert np.abs(counts - counts.mean()).max() < 4 * counts.mean() ** 0.5
    assert both / mapped == pytest.approx(counts.sum() / 20 / 280, abs=4 * 0.5 / mapped**0.5)


@pytest.mark.thorough
def test_thinned_spectra_are_those_of_all_detectors_with_flags_and_unequal_weights(tmp_path):
    common_mode.write_survey(tmp_path / "pointing.h5", 28, 48)
    found = common_mode.ratios(tmp_path / "pointing.h5", 6, 5)
    # Five turns give each error to a third, so the limit is that of Student's t.
    assert (np.abs(found["ratio"] - 1)[:, 1:] < 0.003 + 4.6 * found["error"][:, 1:]).all()
    assert (found["without_common_mode"][:, 0] > 1 + 10 * found["error"][:, 0]).all()


def test_sweeps_that_are_filtered_end_to_end_give_the_maps_of_single_ones():
    kind = TimestreamKind(survey=SURVEY | {"detectors": 4}, filters=["common_mode", "polynomial"])
    units, pairs = kind.scan(SETUP), np.arange(1)
    joined = units.block(0)
    single = [units.sweep(index, pairs) for index in range(len(joined.sweeps))]
    assert len(single) > 10
    for found, expected in zip(binned(kind, joined), binned(kind, *single), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@given(st.floats(0.2, 24))
def test_short_observations_lie_within_the_transit_and_are_spread_over_it(hours):
    survey = GroundSurvey(detectors=2)
    whole, short = (
        GroundScan(one, "a")._schedule for one in (survey, replace(survey, hours=hours))
    )
    places = []
    for transit, own in zip(whole, short, strict=True):
        assert own.sweeps == min(transit.sweeps, np.ceil(3600 * hours / own.sweep_seconds))
        spare = (transit.sweeps - own.sweeps + 1) * own.sweep_seconds
        places.append((own.start - transit.start) / spare)
    assert 0 <= min(places) <= max(places) <= 1
    assert hours > 2 or np.ptp(places) > 0.8


def test_a_mask_has_the_hits_of_a_scan_whose_units_are_larger_than_its_sample(monkeypatch):
    def mask(filters):
        observer = {"survey": SURVEY, "filters": filters}
        return plan_run(parse_config(SMALL | {"mask": {"hits": "observer"}, "observer": observer}))

    expected = mask([GROUND, "common_mode"])
    weights = expected.experiment.weights[0]
    monkeypatch.setattr("modemix.observe.timestream.kind.HIT_SAMPLES", 40_000)
    found = mask([GROUND, "common_mode"])
    assert np.corrcoef(found.experiment.weights[0], weights)[0, 1] > 0.95
    assert found.context.fingerprints.mask != expected.context.fingerprints.mask


def test_the_plan_says_what_a_filter_of_all_detectors_costs(tmp_path):
    (tmp_path / "own.py").write_text("def halved(signal, block):\n    return signal / 2\n")
    own = {"kind": "python", "function": f"{tmp_path}/own.py:halved", "detectors": "all"}
    observer = {"survey": SURVEY | {"detectors": 200}, "filters": [own], "thin": "auto"}
    warning, *_ = plan_run(parse_config(SMALL | {"observer": observer})).snapshot.warnings
    assert "python needs all detectors" in warning
    assert "times faster" in warning


def test_finished_work_keeps_the_thin_that_an_earlier_release_chose(tmp_path, monkeypatch):
    flight = {"sweeps": 420, "detectors": 16, "sample_rate": 4}
    settings = SMALL | {"observer": {"flight": flight, "thin": "auto"}, "bins": [2, 48]}
    with monkeypatch.context() as earlier:
        earlier.setattr(sample_size.SampleSize, "largest", lambda self, thin: 3)
        build(tmp_path, settings | {"realizations": 1})
    config = parse_config(settings | {"realizations": 1, "results": str(tmp_path / "results")})
    run = checked_run(config)
    assert run.plan.splitting.thin == {"150": 3}
    assert "which is kept" in run.snapshot.warnings[0]
    assert all(run.spectra.is_done(batch.name) for batch in run.batches)

"""Two small samples of a timestream in place of all of it, and the mask as a control variate."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import ROOT, SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.observe.interface import Part
from modemix.observe.kind import Setup
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.observe.timestream.scans.thinning import select
from modemix.stages.prepare import checked_run

pytestmark = pytest.mark.xdist_group("thinning")
FLIGHT = {"sweeps": 420, "detectors": 16, "sample_rate": 4}
THINNED = SMALL | {
    "bins": [8, 20, 32],
    "sampling": "stratified",
    "realizations": 8,
    "control_variate": True,
    "observer": {"flight": FLIGHT, "thin": 4},
}
SCAN = FlightScan(Flight(**FLIGHT), "a")


def measured(settings, kind="binned"):
    return modemix.measure(settings, progress=False)["150x150"][kind]


@given(thin=st.integers(2, 300), key=st.integers(0, 2**32))
def test_two_samples_share_no_sweep_and_keep_pairs_together(thin, key):
    samples = [select(SCAN, Part(thin=thin, key=(key,), side=side), "a") for side in (0, 1)]
    starts = []
    for sample in samples:
        assert sample.samples == pytest.approx(SCAN.samples / thin, rel=0.1)
        blocks = [sample.block(index) for index in range(len(sample))]
        starts.append({block.time[0] for block in blocks})
        x, y, z, w = blocks[-1].detectors.quats.T
        sights = np.round(np.column_stack([x * z + w * y, y * z - w * x]), 9)
        assert set(np.unique(sights, axis=0, return_counts=True)[1]) == {2}
    assert not starts[0] & starts[1]


@pytest.mark.parametrize(
    "jobs",
    [{"columns": 1, "realizations": 3, "modes": 2}, {"receivers": "all", "threads": 2}],
    ids=["fanned out", "one step"],
)
@pytest.mark.thorough
def test_the_batching_changes_nothing(tmp_path, jobs):
    receivers = [{"name": "a"}, {"name": "b", "weight": 3}, {"name": "c", "fwhm": 90}]
    settings = THINNED | {"receivers": receivers, "bins": [2, 48], "realizations": 4}
    run = build(tmp_path, settings | {"jobs": jobs})
    assert_same_matrix(matrix_of(run), measured(settings))


def test_a_thin_that_drops_pixels_is_refused_with_one_that_works(tmp_path):
    def check(thin):
        observer = {"flight": FLIGHT, "thin": thin}
        return checked_run(parse_config(THINNED | {"observer": observer, "results": str(tmp_path)}))

    with pytest.raises(InputError, match="drops pixels") as refusal:
        check(500)
    largest = int(re.search(r"works is thin: (\d+)", str(refusal.value))[1])
    assert check(largest).plan.splitting.thin == {"150": largest}
    assert 2 <= check("auto").plan.splitting.thin["150"] <= largest


SURVEY = {"detectors": 12, "scan_speed": 0.1, "sample_rate": 0.05, "plate_frequency": 0.0047}
GROUND, COMMON = {"kind": "ground", "order": 6}, {"kind": "common_mode"}


@pytest.mark.parametrize(
    ("filters", "long", "wide"),
    [
        (["polynomial", "polynomial"], False, False),
        ([GROUND], True, False),
        ([COMMON], False, True),
        ([{"kind": "highpass", "frequency": 1e-3}, COMMON], True, True),
    ],
)
def test_a_sample_is_made_of_the_units_that_the_filters_need(tmp_path, filters, long, wide):
    kind = TimestreamKind(survey=SURVEY | {"observations": 60}, filters=filters)
    scan, starts = kind.scan(Setup("a", 16, tmp_path)), []
    for side in (0, 1):
        sample = select(scan, Part(thin=10, key=(1,), side=side), "a")
        assert sample.samples == pytest.approx(scan.samples / 10, rel=0.15)
        blocks = [sample.block(index) for index in range(len(sample))]
        assert {len(block.sweeps) > 15 for block in blocks} == {long}
        assert all(len(block.flags) == 12 for block in blocks) == wide
        starts.append({block.time[0] for block in blocks})
    assert not starts[0] & starts[1]


def test_thinning_says_when_the_filters_allow_none(tmp_path):
    def check(thin):
        observer = {"survey": SURVEY, "filters": [GROUND, COMMON], "thin": thin}
        return checked_run(parse_config(THINNED | {"observer": observer, "results": str(tmp_path)}))

    reason = "ground needs whole observations and common_mode needs all detectors"
    run = check("auto")
    assert not run.plan.splitting.thin
    assert f"allow no thinning. {reason}" in run.snapshot.warnings[0]
    assert "fewer than 30" in check(2).snapshot.warnings[0]
    with pytest.raises(InputError, match=f"{reason}.*Set thin: 7"):
        check(8)


@pytest.mark.thorough
def test_thinned_observations_give_the_matrix_of_the_splits():
    """To the 1% and 0.2% that thinned sweeps do, with the size of sample that `auto` takes."""
    survey = SURVEY | {"observations": 120, "detectors": 2, "demodulated": True}
    observer = {"survey": survey, "filters": [{"kind": "polynomial", "order": 2}, GROUND]}
    settings = THINNED | {"realizations": 8, "control_variate": False}
    thinned, whole = (
        measured(settings | {"observer": observer | splitting})
        for splitting in ({"thin": "auto"}, {"splits": "halves"})
    )
    assert np.abs(thinned.values - whole.values).max() > 1e-5, "it must have been thinned"
    fiducial = whole.inputs(whole.fiducial)
    given, found = (np.einsum("obic,ic->oib", one.values, fiducial) for one in (whole, thinned))
    off = np.array([np.abs(found[own, own] / given[own, own] - 1) for own in range(3)])
    assert off[:, 0].max() < 0.01
    assert off[:, 1:].max() < 0.002


def test_thinned_equals_whole_on_the_same_skies():
    """The fiducial's bandpowers, from each spectrum to itself and by leakage."""
    flight = {"sweeps": None, "days": 2, "detectors": 16, "sample_rate": 4, "flag_pairs": True}
    settings = THINNED | {"bins": [8, 20, 32, 44], "realizations": 32, "control_variate": False}
    thinned, whole = (
        measured(settings | {"observer": {"flight": flight} | splitting})
        for splitting in ({"thin": 8}, {"splits": True})
    )
    fiducial = whole.inputs(whole.fiducial)
    given, found = (np.einsum("obic,ic->oib", one.values, fiducial) for one in (whole, thinned))
    for own in range(3):
        off = np.abs(found[own, own] / given[own, own] - 1)
        assert off[0] < 0.01
        assert off[1:].max() < 0.002
    for output, source in (2, 1), (1, 0), (2, 0):
        off = (found - given)[output, source] / given[output, output]
        assert np.abs(off).max() < 0.02


@pytest.mark.thorough
def test_stated_errors_are_the_scatter_between_seeds():
    # As many samples as in the other tests. They cost less in fewer sweeps.
    observer = {"flight": FLIGHT | {"sweeps": 140, "detectors": 48}, "thin": 4}
    settings = THINNED | {"realizations": 16, "observer": observer}
    found = [measured(settings | {"seed": seed}) for seed in range(24)]
    for name in ("TT TT", "EE EE", "BB BB", "EE BB", "TT BB"):
        block = dict(zip(("input", "output"), name.split(), strict=True))
        scatter = np.var([one.block(**block) for one in found], axis=0, ddof=1)
        stated = np.mean([one.error(**block) ** 2 for one in found], axis=0)
        assert np.sqrt(np.mean(stated / scatter)) == pytest.approx(1, abs=0.2), name


@pytest.mark.thorough
def test_the_control_variate_is_unbiased_against_exact_columns_and_lowers_the_error():
    function = f"{ROOT}/examples/observers/ring_filter.py:reobserve"
    settings = SMALL | {"bins": [8, 20, 32], "observer": {"kind": "python", "function": function}}
    settings |= {"matrices": ["full"], "buffer": 2}
    exact = measured(settings | {"sampling": "stratified", "realizations": 70}, "full")
    plain, controlled = (
        measured(settings | {"realizations": 34, "control_variate": on}, "full")
        for on in (False, True)
    )
    for name in ("TT", "EE", "BB"):
        own = {"input": name, "output": name}
        assert not exact.error(**own).any()
        off, error = (
            np.diag(block)[10:]
            for block in (controlled.block(**own) - exact.block(**own), controlled.error(**own))
        )
        assert abs((off / error).mean()) < 3.5 / np.sqrt(len(off))
        assert (off / error).std() == pytest.approx(1, abs=3.5 / np.sqrt(2 * len(off)))
        assert np.median(error / np.diag(plain.error(**own))[10:]) < 0.7

"""What lets a run reach the size of real experiments: regions, a kept mask, and jobs.memory."""

import logging
import runpy
import shutil
import time

import numpy as np
import pytest
from running import ROOT, SMALL, Folder, assert_same_matrix, build, matrix_of, planned

import modemix
from modemix import InputError
from modemix.config import load_config, parse_config
from modemix.planning import progress
from modemix.planning.cost import Rates
from modemix.stages.prepare import checked_run
from modemix.stages.run import Run
from modemix.stages.summary import budget, fit_requests

RINGS = {"kind": "python", "function": f"{ROOT}/examples/real-size/ring_means.py:reobserve"}
BELT = {"ra": [0, 360], "dec": [-60, -10]}


def test_a_region_that_holds_what_the_pipeline_reads_changes_nothing():
    found, expected = (
        modemix.measure(SMALL | {"observer": RINGS | own}, progress=False)["150x150"]["binned"]
        for own in ({"region": BELT}, {})
    )
    assert_same_matrix(found, expected)


@pytest.mark.parametrize(
    ("region", "message"),
    [({"ra": [0, 100]}, "once within its region.*Widen"), ({"dec": [-40, 0]}, "lie outside")],
)
def test_a_region_that_is_too_small_is_refused(region, message):
    with pytest.raises(InputError, match=message):
        modemix.measure(SMALL | {"observer": RINGS | {"region": BELT | region}}, progress=False)


def test_the_built_in_spectra_go_on_smoothly_to_ten_thousand():
    cl = modemix.lcdm(10_000)
    np.testing.assert_array_equal(cl[:, :3001], modemix.lcdm())
    assert np.abs(np.diff(np.log(cl[:3, 2900:]), 2)).max() < 2e-3
    assert (cl[3, 2:] ** 2 < cl[0, 2:] * cl[1, 2:]).all()
    # Far out, lensing makes E and B alike from the large-scale gradient.
    assert cl[1, 8000] == pytest.approx(cl[2, 8000], rel=0.3)
    with pytest.raises(InputError, match="10000"):
        modemix.lcdm(10_001)


def test_jobs_read_a_large_mask_that_one_job_has_made(tmp_path, monkeypatch):
    pure = {"estimator": {"kind": "master", "purify_b": True}, "control_variate": True}
    mask = {"ra": [0, 120], "dec": [-70, 0], "apodize": 20}
    settings = SMALL | pure | {"mask": mask, "observer": "identity", "buffer": 0}
    expected = build(tmp_path / "plain", settings)
    monkeypatch.setattr("modemix.experiment.experiment._LARGE_SPHERE", 0)
    head = build(tmp_path, settings, skip=lambda rule, words: rule != "mask")
    assert head.executed == [("mask", ())]
    assert sorted(head.context.warnings) == sorted(expected.context.warnings)
    assert head.context.late_warnings

    def refuse(*given, **named):
        raise AssertionError("it is made again")

    for name in (
        "experiment.masks.weights_of",
        "estimate.master.analyze",
        "estimate.master.widened",
    ):
        monkeypatch.setattr(f"modemix.{name}", refuse)
    job = Run.load(head.context.save())
    for stage, words in job.jobs():
        if stage.rule not in ("mask", "report"):
            stage.work(*words)
    np.testing.assert_array_equal(matrix_of(job).values, matrix_of(expected).values)


@pytest.mark.parametrize("receivers", ["one", "all"])
def test_batches_are_cut_to_the_memory_and_hold_the_same_draws(tmp_path, receivers):
    def planned_with(**jobs):
        settings = {
            "nside": 256,
            "mask": "full_sky",
            "observer": "identity",
            "estimator": "anafast",
        }
        settings |= {"lmax": 300, "bins": [2, 99, 200], "results": str(tmp_path)}
        settings |= {"jobs": {"receivers": receivers, **jobs}, "realizations": 40}
        return checked_run(parse_config(SMALL | settings))

    free, cut = planned_with(columns=16), planned_with(memory=2)
    assert cut.plan.maps_in(cut.batches) == free.plan.maps_in(free.batches)
    largest = [max(stage.cost(*job).memory_mb for stage, job in run.jobs()) for run in (free, cut)]
    assert 1500 < largest[1] <= 2000 < largest[0]
    with pytest.raises(InputError, match=r"jobs.memory: a job of the rule \w+ needs.*Set memory: "):
        planned_with(memory=0.5)


@pytest.mark.thorough
def test_the_plan_costs_every_job_that_snakemake_lists(tmp_path):
    receivers = [{"name": "a", "band": 95}, {"name": "b", "band": 150}]
    settings = SMALL | {"receivers": receivers, "data": {"simulate": {}}, "validation": {"lcdm": 4}}
    printed = Folder(tmp_path, settings).snakemake("-n")
    listed = {
        rule: n for rule, n in planned(printed).items() if not rule.startswith(("stamp", "all"))
    }
    found = budget(checked_run(parse_config(settings | {"results": str(tmp_path / "results")})))
    assert {rule: stage.jobs for rule, stage in found.stages.items()} == listed
    assert listed["matrix"] == 3 * 3
    assert found.core_hours == pytest.approx(sum(one.core_hours for one in found.stages.values()))
    assert f"mem_mb={found.stages['report'].request_mb}," in printed.partition("rule report:")[2]


def longest_request(run):
    return max(run.reobserve.cost(*job).request()[1] for job in run.reobserve.jobs())


def test_long_requests_follow_the_machines_speed_and_short_ones_need_no_timing(tmp_path):
    flight = {"days": 12, "sweeps": None, "detectors": 400, "sample_rate": 119}
    short, long = (
        checked_run(parse_config(SMALL | {"results": str(tmp_path)} | own))
        for own in ({}, {"observer": {"flight": flight}})
    )
    fit_requests(short)
    assert short.context.timed is None
    slow, job = longest_request(long), next(iter(long.reobserve.jobs()))
    memory = long.reobserve.cost(*job).memory_mb
    fit_requests(long, Rates(merge=1e-8, kernel=0, base_mb=1, measured=True))
    # Each sample takes 10 ns, and the margin is 2.5.
    expected = 3 + 2.5 * 1e-8 * long.context.sizes.samples / 60
    assert longest_request(long) == pytest.approx(expected, abs=1) and expected < slow / 4
    assert long.reobserve.cost(*job).memory_mb == memory


def test_requests_take_in_an_observers_time_once_the_same_run_has_checked_it(tmp_path):
    settings = SMALL | {"observer": RINGS, "realizations": 100, "results": str(tmp_path)}
    run = checked_run(parse_config(settings))
    assert longest_request(run) > 30
    run.first_check.work(*next(iter(run.first_check.jobs())))
    assert longest_request(run) == 10


def test_a_long_step_is_named_and_a_quick_one_is_not(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "modemix")
    monkeypatch.setattr(logging.getLogger("modemix"), "propagate", True)
    with progress.announced("Quick"):
        pass
    monkeypatch.setattr(progress, "FIRST", 0.01)
    with progress.announced("Slow"):
        while not caplog.messages:
            time.sleep(0.01)
    assert [text.partition(":")[0] for text in caplog.messages] == ["Slow"]


@pytest.mark.parametrize("name", ["small-telescope", "large-telescope"])
def test_the_examples_of_real_size_are_valid(name):
    config = load_config(ROOT / f"examples/real-size/{name}.yaml")
    assert (config.precision.sigma, config.jobs.columns) == (0.1, 16)


@pytest.mark.thorough
def test_every_job_of_the_satellite_fits_in_its_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/real-size", tmp_path / "copy"))
    runpy.run_path("make_mask.py")
    run = checked_run(load_config("satellite.yaml"))
    assert max(stage.cost(*job).memory_mb for stage, job in run.jobs()) <= 8000

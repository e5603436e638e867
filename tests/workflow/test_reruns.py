"""For every config key, the rules that Snakemake reruns when it changes."""

import functools
import json
import shutil
from itertools import chain, product
from pathlib import Path
from unittest import mock

import healpy as hp
import mock_spice
import numpy as np
import pytest
import running
import scipy.sparse
from reruns import estimators, general, grids, schedules, timestream
from reruns.bases import (
    AGAIN,
    BASES,
    CHECKED,
    COLUMNS,
    DROP_WORK,
    OBSERVATION,
    SCAN,
    SPLITS,
)
from running import FLIGHT, ROOT, Folder, build, planned, sections

from modemix.config import parse_config
from modemix.config.load import overlay
from modemix.files.maps.masks import box_mask
from modemix.files.tables.spectra import write_spectra
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.sky.theory import lcdm
from modemix.stages.export import export
from modemix.stages.prepare import checked_run, plan_run, warnings_for

pytestmark = pytest.mark.xdist_group("reruns")

ROWS = timestream.ROWS | schedules.ROWS | estimators.ROWS | grids.ROWS | general.ROWS


def write_inputs():
    schedules.write_inputs()
    shutil.copy(ROOT / "examples/observers/ring_filter.py", "pipeline.py")
    shutil.copy(mock_spice.install("."), "spice-copy")
    for name in ("theory.txt", "copy.txt"):
        write_spectra(name, np.arange(300), lcdm()[:, :300])
    np.savetxt("beam.txt", np.column_stack([np.arange(100), hp.gauss_beam(0.01, 99)]))
    beams = [np.arange(100), 0.99 * hp.gauss_beam(0.01, 99), hp.gauss_beam(0.02, 99)]
    np.savetxt("beams.txt", np.column_stack(beams), header="ell T P")
    hp.write_map("mask.fits", box_mask(16, (18, 80), (-55, -15)), dtype=np.float32, coord="C")
    for name in ("hits.fits", "more_hits.fits"):
        hp.write_map(name, np.ones(3072), dtype=np.float32, overwrite=True)
    for index, name in enumerate(SPLITS):
        hp.write_map(name, np.random.default_rng(index).normal(size=(3, 3072)), dtype=np.float32)
    for name, gain in (("one", 1.0), ("two", 2.0)):
        scipy.sparse.save_npz(name, gain * scipy.sparse.identity(3 * 3072, format="csr"))
    scan = FlightScan(Flight(**FLIGHT), "a")
    write_pointing("scan.h5", map(scan.block, range(len(scan))))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of a base's finished run, without the maps that Snakemake would have deleted."""

    @functools.cache
    def make(base):
        folder = Folder(tmp_path_factory.mktemp(base), BASES[base]).path
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            write_inputs()
            if base == "maps":
                export(checked_run(parse_config(BASES[base]), returned_maps=False).plan)
                for name in ("one", "two"):
                    shutil.copytree("results/export", name)
            if base == "pairs":
                for folder_, mode, index in product(("in", "out", "a", "b"), "TEB", range(4)):
                    Path(folder_).mkdir(exist_ok=True)
                    shutil.copy(SPLITS[index], f"{folder_}/{mode}{index}.fits")
            run = build(Path(), BASES[base])
            (run.results / "figures").mkdir()
            run.report.output().touch()
            for temporary in ("maps", "skies"):
                shutil.rmtree(run.context.work / temporary, ignore_errors=True)
        return folder

    return make


def dry_run(folder, settings, *options):
    (folder / "changed.yaml").write_text(json.dumps(settings))
    return running.dry_run(folder, "changed.yaml", *options)


def rules(printed):
    return {rule for rule in planned(printed) if rule != "all" and not rule.startswith("stamp")}


def test_every_key_has_a_row():
    own = ((one, set(one.__annotations__) & set(one.model_fields)) for one in sections())
    keys = {f"{one.__name__}.{key}" for one, keys in own for key in keys}
    keys -= {"ObserverKind.kind", "EstimatorKind.kind"}
    # The reference's own keys are copied into this kind, which no config names.
    keys = {key for key in keys if not key.startswith("OutputFiles.")}
    assert keys | {"FlightSettings.ra", "FlightSettings.dec"} == set(ROWS)


def rules_by_the_stages(run):
    """Those of the products that are out of date, and of the missing files that they need."""
    maker = {stage.output(*words): (stage, words) for stage, words in run.jobs()}
    waiting = [job for job in maker.values() if job[0] in run.product_stages]
    waiting, found = (
        [(stage, words) for stage, words in waiting if not stage.is_done(*words)],
        set(),
    )
    while waiting:
        stage, words = job = waiting.pop()
        if job not in found:
            found.add(job)
            paths = chain.from_iterable(stage.inputs(*words).values())
            waiting += [maker[path] for path in paths if path in maker and not path.exists()]
    return {stage.rule for stage, _ in found}


#: Snakemake takes a second, so it is asked once for each set of rules, with --everything.
ASKED = {expected: key for key, (*_, expected) in ROWS.items()}


@pytest.mark.parametrize("key", ROWS)
def test_a_key_reruns_what_depends_on_it(finished, key, monkeypatch, pytestconfig):
    base, change, expected = ROWS[key]
    monkeypatch.chdir(finished(base))
    settings = overlay(BASES[base], change)
    run = plan_run(parse_config(settings))
    assert rules_by_the_stages(run) == set(expected.split())
    printed = "\n".join(warnings_for(run))
    if ASKED[expected] == key and pytestconfig.getoption("everything"):
        printed = dry_run(finished(base), settings)
        assert rules(printed) == set(expected.split())
    if "reobserve" not in expected and key not in DROP_WORK:
        assert "DISCARDS" not in printed
    if expected in (OBSERVATION, SCAN) and key != "Config.results":
        assert "DISCARDS FINISHED RE-OBSERVATION" in printed


@pytest.mark.parametrize(
    ("base", "name", "expected"),
    [
        ("python", "pipeline.py", CHECKED),
        ("command", "pipeline.py", AGAIN),
        ("flight", "theory.txt", COLUMNS),
        ("schedule", "scans.txt", timestream.COVERED),
    ],
)
def test_the_content_of_a_file_counts_and_its_date_does_not(finished, base, name, expected):
    path = finished(base) / name
    text = path.read_text()
    path.write_text(text + "# changed\n")
    changed = dry_run(path.parent, BASES[base])
    path.write_text(text)
    assert rules(changed) == set(expected.split())
    assert rules(dry_run(path.parent, BASES[base])) == set()


def test_a_new_version_of_an_algorithm_reruns_its_stage(finished):
    folder = finished("flight")
    with mock.patch.dict("modemix.planning.dependencies.VERSIONS", maps=0):
        assert rules(dry_run(folder, BASES["flight"])) == set(OBSERVATION.split())


def test_a_moved_folder_and_other_resources_rerun_nothing(finished, tmp_path):
    moved = Path(shutil.copytree(finished("flight"), tmp_path / "moved", symlinks=True))
    (moved / "results").rename(moved / "renamed")
    settings = BASES["flight"] | {"results": "renamed"}
    assert rules(dry_run(moved, settings, "--set-resources", "reobserve:mem_mb=9")) == set()

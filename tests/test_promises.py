"""What was written or stored with a release keeps working."""

import importlib
import json
import sys
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import offered
import pytest
from running import (
    BINNED,
    ROOT,
    Folder,
    assert_same_bandpowers,
    assert_same_matrix,
    build,
    dry_run,
    planned,
)

import modemix
from modemix.config import load_config
from modemix.moved import MOVED

RELEASE = ROOT / "tests/data/format-1"
NAMES = [line.split() for line in (RELEASE / "names.txt").read_text().splitlines()[1:]]
SECOND = ROOT / "tests/data/format-4"
OBSERVING = {"cover", "check", "synfast", "reobserve", "spectra", "leakage", "simulate_data"}
OBSERVING |= {"mask_alone", "split_skies", "reference_check", "reference_maps"}


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line[0])
def test_a_released_name_imports_from_its_old_place(line):
    module = importlib.import_module(line[0])
    assert [name for name in line[1:] if not hasattr(module, name)] == []


def test_an_old_module_is_the_new_one_itself():
    for old, new in MOVED.items():
        if ":" not in old:
            found = importlib.import_module(f"modemix.{old}")
            assert found is importlib.import_module(f"modemix.{new}")
    with pytest.raises(ImportError):
        from modemix.observe.timestream import Nothing  # noqa: F401


def test_renamed_arguments_keep_their_old_names():
    from modemix.sky.modes import Multipoles

    from modemix.sky.sampling import Gaussian
    from modemix.sky.skies import Draws

    some = Multipoles(2, 4)
    old = Gaussian().draw(modes=some, key=[1], indices=range(2))
    np.testing.assert_array_equal(old, Gaussian().draw(some, [1], range(2)))
    draws = Draws(label="", modes=some, indices=range(2), amplitude=None, alm=None)
    assert draws.modes.real_modes == 12


def as_much_as(old, new):
    """A default that is a section may have gained keys."""
    if isinstance(old, dict):
        return {key: as_much_as(old[key], new[key]) for key in old}
    if isinstance(old, list) and isinstance(new, list):
        return [as_much_as(*both) for both in zip(old, new, strict=True)]
    return new


def test_all_that_the_second_release_offered_is_still_there():
    then = json.loads((SECOND / "offered.json").read_text())
    names, flags, keys = offered.names(), offered.flags(), offered.keys()
    for name, arguments in then["names"].items():
        by_place = [one for one in arguments if not one.startswith("*")]
        assert names[name][: len(by_place)] == by_place, name
        assert set(arguments) <= set(names[name]), name
        assert all(one.endswith("=") for one in set(names[name]) - set(arguments)), name
    for command, old in then["flags"].items():
        assert set(old) <= set(flags[command])
    for section, old in then["keys"].items():
        assert old == as_much_as(old, keys[section])
    assert set(then["rules"]) <= set(offered.rules())
    from modemix.observe.timestream.toast_import import import_toast

    from modemix.transfer.matrix import TransferFunction

    assert import_toast is modemix.import_toast
    assert modemix.read_matrix(SECOND / "function.fits").function.__class__ is TransferFunction


def unpacked(release, into):
    """A folder that a release's `modemix init` made, with a finished run of each of its configs."""
    with tarfile.open(release / "working-folder.tar.xz") as archive:
        archive.extractall(into, filter="data")
    return Folder(into / "folder", init=False)


@pytest.fixture
def released(tmp_path):
    return unpacked(RELEASE, tmp_path)


@pytest.mark.parametrize(
    "config", ["config", "pointing", "python", "package", "command", "maps", "matrix"]
)
def test_a_released_folder_reobserves_nothing(released, config):
    jobs = planned(dry_run(released.path, f"{config}.yaml"))
    assert "report" in jobs, "the one thing that these runs lack"
    assert not OBSERVING & set(jobs)
    assert "average" not in jobs


@pytest.mark.thorough
def test_a_released_folder_runs_on_with_its_own_snakefile(released):
    before = released.matrix()
    (released.path / BINNED).unlink()
    assert not OBSERVING & set(planned(released.snakemake()))
    assert_same_matrix(released.matrix(), before)
    assert (released.path / "results/report.html").is_file()
    printed = released.snakemake("-n", "--config", "validation={lcdm: 3}")
    assert planned(printed)["reobserve"] == 1, "only the new test sky"


@pytest.mark.parametrize("config", ["config", "ground", "splits", "reference"])
def test_a_folder_of_the_second_release_gives_the_same_with_no_new_map(
    tmp_path, monkeypatch, config
):
    monkeypatch.chdir(unpacked(SECOND, tmp_path).path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert not OBSERVING & set(planned(dry_run(Path.cwd(), f"{config}.yaml")))
    settings = load_config(f"{config}.yaml").model_dump()
    results = Path(settings["results"])
    matrices = {path: modemix.read_matrix(path) for path in results.glob("matrices/*/*.fits")}
    spectra = {path: modemix.read_bandpowers(path) for path in results.glob("bandpowers/*.fits")}
    assert matrices and bool(spectra) == bool(settings["data"])
    for path in (*matrices, *spectra):
        path.unlink()
    assert not OBSERVING & {rule for rule, _ in build(Path(), settings).executed}
    for path, before in matrices.items():
        assert_same_matrix(modemix.read_matrix(path), before)
    for path, before in spectra.items():
        found = modemix.read_bandpowers(path)
        # The noise is the same, and is now pooled between bins for the errors.
        doubt = np.max([*found.info["noise_error"].values()], axis=(0, 1))
        for name in "error", "total_error":
            assert (np.abs(np.log(getattr(found, name) / getattr(before, name))) < doubt).all()
        kept = {name: getattr(before, name) for name in ("covariance", "total_covariance")}
        assert_same_bandpowers(replace(found, **kept), before)


def test_a_folder_of_the_second_release_runs_on_with_its_own_snakefile(tmp_path):
    folder = unpacked(SECOND, tmp_path)
    assert not OBSERVING & set(planned(folder.snakemake()))
    assert (folder.path / "results/report.html").is_file()

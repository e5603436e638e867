"""What was written or stored with a release keeps working."""

import importlib
import tarfile

import numpy as np
import pytest
from running import BINNED, ROOT, Folder, assert_same_matrix, dry_run, planned

from modemix.moved import MOVED

RELEASE = ROOT / "tests/data/format-1"
NAMES = [line.split() for line in (RELEASE / "names.txt").read_text().splitlines()[1:]]
OBSERVING = {"cover", "check", "synfast", "reobserve", "spectra", "leakage", "simulate_data"}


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


@pytest.fixture
def released(tmp_path):
    """A folder that `modemix init` of 0.1.0 made, with a finished run of each of its configs."""
    with tarfile.open(RELEASE / "working-folder.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return Folder(tmp_path / "folder", init=False)


@pytest.mark.parametrize(
    "config", ["config", "pointing", "python", "package", "command", "maps", "matrix"]
)
def test_a_released_folder_reobserves_nothing(released, config):
    jobs = planned(dry_run(released.path, f"{config}.yaml"))
    assert "report" in jobs, "the one thing that these runs lack"
    assert not OBSERVING & set(jobs)
    assert "average" not in jobs


def test_a_released_folder_runs_on_with_its_own_snakefile(released):
    before = released.matrix()
    (released.path / BINNED).unlink()
    assert not OBSERVING & set(planned(released.snakemake()))
    assert_same_matrix(released.matrix(), before)
    assert (released.path / "results/report.html").is_file()
    printed = released.snakemake("-n", "--config", "validation={lcdm: 3}")
    assert planned(printed)["reobserve"] == 1, "only the new test sky"

"""Both ways to install, each in a new environment: with the newest versions, and the lowest."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import healpy
import numpy as np
import pytest
import sacc
from running import FLIGHT, ROOT, SMALL, Folder, assert_same_matrix, build, matrix_of

from modemix import read_bandpowers
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.scans.flight import Flight, FlightScan

pytestmark = pytest.mark.install


def newest_python():
    """Python 3.13 or 3.12 if this machine has one, and else the one that runs the tests."""
    for version in ("3.13", "3.12"):
        pyenv = Path.home().glob(f".pyenv/versions/{version}.*/bin/python")
        for path in filter(None, [*pyenv, shutil.which(f"python{version}")]):
            if subprocess.run([path, "-V"], capture_output=True).returncode == 0:
                return path
    return sys.executable


def test_a_wheel_runs_the_tiny_example(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    home = tmp_path / "my folder"
    subprocess.run([newest_python(), "-m", "venv", home / "env"], check=True)
    outside = Folder(home, programs=home / "env/bin")
    outside.call("pip", "wheel", "--no-deps", ROOT)
    (package,) = home.glob("modemix-*.whl")
    outside.call("pip", "install", "--no-compile", package)
    outside.call("modemix", "init", "my run")
    folder = Folder(home / "my run", programs=outside.programs)
    assert "results-tiny/report.html" in folder.snakemake("--configfile", "examples/tiny.yaml")
    assert len(folder.matrix("results-tiny/matrices/95x150/binned.fits").ell_out) == 4
    shutil.rmtree(home / "env")


def lowest_versions():
    """Each dependency of pyproject.toml, pinned to its lower bound."""
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    bounds = [re.fullmatch(r"([\w-]+)>=([\d.]+)(,<[\d.]+)?", need) for need in needs]
    assert all(bounds), "every dependency needs a lower bound"
    return [f"{bound[1]}=={bound[2]}" for bound in bounds]


def test_an_install_from_git_at_the_lowest_versions_gives_the_same_products(tmp_path, monkeypatch):
    for variable in ("PYTHONDONTWRITEBYTECODE", "PYTHONPATH"):
        monkeypatch.delenv(variable, raising=False)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    outside = Folder(tmp_path, programs=tmp_path / "env/bin")
    outside.call("pip", "install", "--no-compile", f"git+{ROOT.as_uri()}", *lowest_versions())
    outside.call("modemix", "init", "lowest")

    scan = FlightScan(Flight(**FLIGHT), "a")
    write_pointing(tmp_path / "pointing.h5", map(scan.block, range(len(scan))))
    rng = np.random.default_rng(0)
    sky = rng.normal(size=(3, healpy.nside2npix(SMALL["nside"])))
    for index in range(4):
        split = sky + rng.normal(size=sky.shape)
        header = [("POLCCONV", "COSMO")]
        path = tmp_path / f"split{index}.fits"
        healpy.write_map(path, split, coord="C", column_units="uK_CMB", extra_header=header)
    settings = SMALL | {
        "observer": {"pointing": str(tmp_path / "pointing.h5")},
        "matrices": ["binned", "interp", "function"],
        "validation": {"lcdm": 4},
        "data": {"splits": {"150": str(tmp_path / "split*.fits")}},
    }
    folder = Folder(tmp_path / "lowest", settings, programs=outside.programs)
    assert "results/report.html" in folder.snakemake()

    tested = build(tmp_path, settings)
    assert_same_matrix(folder.matrix(), matrix_of(tested))
    found, expected = (path / "results/bandpowers" for path in (folder.path, tmp_path))
    errors = [read_bandpowers(path / "bandpowers.fits").error for path in (found, expected)]
    np.testing.assert_allclose(*errors, rtol=1e-3)
    means = [sacc.Sacc.load_fits(str(path / "bandpowers.sacc")).mean for path in (found, expected)]
    np.testing.assert_allclose(*means, rtol=0, atol=1e-4 * np.abs(means[1]).max())
    shutil.rmtree(tmp_path / "env")

"""Both ways to install, each in a new environment away from the checkout."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from running import ROOT, Folder

pytestmark = pytest.mark.install


def newest_python():
    """Python 3.13 or 3.12 if this machine has one, and else the one that runs the tests."""
    for version in ("3.13", "3.12"):
        pyenv = Path.home().glob(f".pyenv/versions/{version}.*/bin/python")
        for path in filter(None, [*pyenv, shutil.which(f"python{version}")]):
            if subprocess.run([path, "-V"], capture_output=True).returncode == 0:
                return path
    return sys.executable


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_tiny_example(tmp_path, monkeypatch, source):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    home = tmp_path / "my folder"
    python = newest_python() if source == "wheel" else sys.executable
    subprocess.run([python, "-m", "venv", home / "env"], check=True)
    outside, package = Folder(home, programs=home / "env/bin"), f"git+{ROOT.as_uri()}"
    if source == "wheel":
        outside.call("pip", "wheel", "--no-deps", ROOT)
        (package,) = home.glob("modemix-*.whl")
    outside.call("pip", "install", "--no-compile", package)
    outside.call("modemix", "init", "my run")
    folder = Folder(home / "my run", programs=outside.programs)
    assert "results-tiny/report.html" in folder.snakemake("--configfile", "examples/tiny.yaml")
    assert len(folder.matrix("results-tiny/matrices/95x150/binned.fits").ell_out) == 4
    shutil.rmtree(home / "env")

"""Each example in examples/observers, run as its first lines say, up to its matrix."""

import contextlib
import functools

import numpy as np
import pytest
from running import BINNED, Folder, assert_same_matrix

import modemix

pytestmark = pytest.mark.xdist_group("examples")
EXAMPLES = "examples/observers"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("examples"))


def snakemake(folder, name, **expected):
    target = f"results-{name.replace('/', '-')}/matrices/150x150/binned.fits"
    return target, folder.snakemake(target, "--configfile", f"{EXAMPLES}/{name}.yaml", **expected)


@functools.cache
def matrix(folder, name):
    """J as (input, output, bin out, bin in)."""
    found, names = folder.matrix(snakemake(folder, name)[0]), modemix.SPECTRA
    return np.array([[found.block(input=a, output=b) for b in names] for a in names])


def difference(found, expected):
    """The largest difference, as a share of the largest entry of its column."""
    return (np.abs(found - expected) / np.abs(expected).max(axis=(1, 2), keepdims=True)).max()


@pytest.mark.parametrize("name", ["command", "manifest"])
def test_a_program_gives_the_matrix_of_its_function(folder, name):
    assert difference(matrix(folder, name), matrix(folder, "python")) < 1e-5


def test_maps_are_asked_for_and_then_give_the_same_matrix(folder):
    folder.call("modemix", "export", f"{EXAMPLES}/maps.yaml")
    assert "results-maps-observed/telescope/" in snakemake(folder, "maps", succeeds=False)[1]
    folder.call("python", f"{EXAMPLES}/ring_filter.py", "results-maps/export/manifest.json")
    assert difference(matrix(folder, "maps"), matrix(folder, "python")) < 1e-5


def test_toasts_pipeline_matrix_and_pointing_give_one_matrix(folder):
    pytest.importorskip("toast")
    folder.call("python", f"{EXAMPLES}/toast/prepare.py")
    expected = matrix(folder, "toast/pipeline")
    assert difference(expected, matrix(folder, "python")) > 0.3, "the filter must matter"
    assert difference(matrix(folder, "toast/matrix"), expected) < 1e-3
    assert difference(matrix(folder, "toast/pointing"), expected) < 1e-3
    with contextlib.chdir(folder.path):
        in_memory = modemix.measure(f"{EXAMPLES}/toast/pointing.yaml")["150x150"]["binned"]
    assert_same_matrix(
        in_memory, folder.matrix(BINNED.replace("results", "results-toast-pointing"))
    )

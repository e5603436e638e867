"""Each example in examples/observers, up to its matrix."""

import contextlib
import functools

import numpy as np
import pytest
from running import BINNED, Folder, assert_same_matrix

import modemix
from modemix.config import load_config

pytestmark = pytest.mark.xdist_group("examples")
EXAMPLES = "examples/observers"
#: The others go through `measure`, which saves the start of each job.
THROUGH_SNAKEMAKE = ("manifest", "maps", "toast/pointing")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("examples"))


def snakemake(folder, name, **expected):
    target = f"results-{name.replace('/', '-')}/matrices/150x150/binned.fits"
    return target, folder.snakemake(target, "--configfile", f"{EXAMPLES}/{name}.yaml", **expected)


@functools.cache
def matrix(folder, name):
    """J as (input, output, bin out, bin in)."""
    if name in THROUGH_SNAKEMAKE:
        found = folder.matrix(snakemake(folder, name)[0])
    else:
        with contextlib.chdir(folder.path):
            found = modemix.measure(f"{EXAMPLES}/{name}.yaml")["150x150"]["binned"]
    names = modemix.SPECTRA
    return np.array([[found.block(input=a, output=b) for b in names] for a in names])


def difference(found, expected):
    """The largest difference, as a share of the largest entry of its column."""
    return (np.abs(found - expected) / np.abs(expected).max(axis=(1, 2), keepdims=True)).max()


@pytest.mark.parametrize("name", ["command", "manifest"])
@pytest.mark.thorough
def test_a_program_gives_the_matrix_of_its_function(folder, name):
    assert difference(matrix(folder, name), matrix(folder, "python")) < 1e-5


def test_maps_are_asked_for_and_then_give_the_same_matrix(folder):
    folder.call("modemix", "export", f"{EXAMPLES}/maps.yaml")
    assert "results-maps-observed/telescope/" in snakemake(folder, "maps", succeeds=False)[1]
    folder.call("python", f"{EXAMPLES}/ring_filter.py", "results-maps/export/manifest.json")
    assert difference(matrix(folder, "maps"), matrix(folder, "python")) < 1e-5


@pytest.mark.thorough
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


@pytest.mark.thorough
def test_toast_as_a_slow_pipeline_corrects_a_stand_in_that_lacks_its_ground_filter(folder):
    folder.call("python", f"{EXAMPLES}/toast/slow_pipeline.py")
    with contextlib.chdir(folder.path):
        config = load_config(f"{EXAMPLES}/toast/reference.yaml")
        few = config.reference.model_copy(update={"realizations": 3})
        settings = dict(config) | {"reference": few, "matrices": ["binned"], "realizations": 1}
        settings["check_observer"] = False
        found = modemix.measure(settings)["150x150"]
        # The kernel has TOAST's ground filter too, and as the reference it must do the same.
        ground = [
            {"kind": "polynomial", "order": 3, "abscissa": "time"},
            {"kind": "ground", "order": 5},
        ]
        observer = {"pointing": config.observer.pointing, "filters": [{"joint": ground}]}
        by_kernel = {"observer": observer, "realizations": 3}
        expected = modemix.measure(settings | {"reference": by_kernel})["150x150"]["binned"]
    corrected, stand_in = (
        found[name].block(input="EE", output="EE") for name in ("binned", "uncorrected/binned")
    )
    assert np.abs(corrected - stand_in).max() > 0.01, "the ground filter must matter"
    np.testing.assert_allclose(corrected, expected.block(input="EE", output="EE"), atol=1e-4)

"""`modemix.measure`: the workflow's matrices, in memory."""

import json
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from running import ROOT, SMALL, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError

IDENTITY = SMALL | {"observer": "identity"}
RING_FILTER = f"{ROOT}/examples/observers/ring_filter.py"


@pytest.mark.parametrize(
    "change",
    [
        {"sampling": "stratified", "matrices": ["binned", "interp", "function", "full"]},
        {"jobs": {"columns": 2, "realizations": 3, "modes": 2, "threads": 2}},
        {"observer": {"kind": "python", "function": f"{RING_FILTER}:reobserve"}},
    ],
    ids=["every kind", "small batches", "python"],
)
def test_it_gives_the_workflows_matrices(tmp_path, change):
    receivers = [{"name": "a", "band": 95, "fwhm": 90}, {"name": "b"}, {"name": "c", "weight": 3}]
    settings = SMALL | {"receivers": receivers, "interp": {"exact_below": 4}} | change
    run, found = build(tmp_path, settings), modemix.measure(settings, progress=False)
    assert list(found) == ["95x95", "95x150", "150x150"]
    for pair, matrices in found.items():
        assert list(matrices) == settings["matrices"]
        for kind, matrix in matrices.items():
            expected = matrix_of(run, kind, pair)
            assert_same_matrix(matrix, expected)
            errors = [one.apply_error(one.fiducial)[:3, 2:] for one in (matrix, expected)]
            np.testing.assert_allclose(*errors, rtol=0.02)
            assert matrix.cautions == expected.cautions


def test_a_function_stands_in_for_the_configs_observer(capsys):
    names = set()

    def halve(maps, receiver):
        names.add((receiver, maps.shape[1:], maps.dtype.name))
        return maps / 2

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        halved = modemix.measure(SMALL | {"data": {"simulate": {}}}, observer=halve)
    assert "48/48" in capsys.readouterr().err, "the progress bar"
    assert names == {("a", (3, 3072), "float64")}
    halved["150x150"]["binned"].values[:] *= 4
    assert_same_matrix(halved["150x150"]["binned"], modemix.measure(IDENTITY)["150x150"]["binned"])


def test_a_notebooks_arrays_and_paths_are_settings(tmp_path):
    (tmp_path / "config.yaml").write_text(json.dumps(IDENTITY))
    theory = Path(modemix.__file__).parent / "sky/lcdm_r0.03.txt"
    given = IDENTITY | {"bins": np.arange(2, 33, 10), "nside": np.int64(16), "fiducial": theory}
    one, other = (modemix.measure(config) for config in (given, tmp_path / "config.yaml"))
    assert_same_matrix(one["150x150"]["binned"], other["150x150"]["binned"])


def test_it_writes_no_file_and_loads_no_snakemake(tmp_path):
    code = (
        f"import sys, modemix; modemix.measure({SMALL!r});"
        "print([name for name in sys.modules if 'snakemake' in name or 'modemix.stages' in name])"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.stdout == b"[]\n", done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.thorough
def test_its_memory_is_that_of_one_batch():
    def peak(realizations):
        jobs = {"realizations": 20, "columns": 1}
        settings = IDENTITY | {"mask": "full_sky", "realizations": realizations, "jobs": jobs}
        tracemalloc.start()
        modemix.measure(settings, progress=False)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)  # what is loaded at the first use
    assert peak(200) < 1.1 * peak(20)


def test_a_clusters_job_is_warned_of_before_it_starts():
    flight = {"days": 12, "sweeps": None, "detectors": 400}
    settings = SMALL | {"observer": {"flight": flight}, "realizations": 100, "jobs": {}}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=r"cluster's job: about [\d,.]+ core-hours"):
            modemix.measure(settings | {"matrices": ["full"]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SMALL, lambda maps, receiver: maps + 1), "first check of receiver a failed"),
        ((SMALL, lambda maps, receiver: maps[0]), "returned the shape"),
        ((SMALL, "pipeline.py:run"), "observer: it is a str"),
        (([1, 2],), "config: it is a list"),
        (("nowhere.yaml",), "nowhere.yaml: no such file"),
        (({"nsides": 16},), "Did you mean nside"),
        ((SMALL | {"observer": {"kind": "maps", "template": "{sky}.fits"}},), "modemix export"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        modemix.measure(*arguments)

"""After any one change, a results folder gives what a fresh one would, or the run is refused."""

import contextlib
import json
import sys
import tarfile
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from products_of import assert_same_products, products_of
from running import ROOT, assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import load_config, parse_config
from modemix.config.load import overlay
from modemix.files.maps.masks import box_mask
from modemix.files.maps.sky import read_map
from modemix.files.maps.writing import write_map
from modemix.files.tables.spectra import write_spectra
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.observe.timestream.scans.flight import Flight, FlightScan
from modemix.sky.theory import dust, lcdm
from modemix.stages.export import export
from modemix.stages.prepare import checked_run
from modemix.stages.summary import left_over

BOX = {"ra": [0, 120], "dec": [-70, -10]}
FLIGHT = BOX | {"sweeps": 28, "detectors": 12, "sample_rate": 1}
BASE = {
    "results": "results",
    "nside": 4,
    "mask": "mask.fits",
    "bins": [2, 10],
    "buffer": 0,
    "fiducial": "theory.txt",
    "matrices": ["binned"],
    "realizations": 2,
    "receivers": [{"name": "a", "beam": "beam.txt"}],
    "estimator": {"theta_max": 40},
    "check_observer": False,
    "validation": {},
}
OBSERVERS = {
    "identity": {"kind": "identity"},
    "flight": {"flight": FLIGHT},
    "pointing": {"pointing": "pointing.h5", "order": 1},
    "file": {"kind": "python", "function": "pipeline.py:run"},
    "package": {"kind": "python", "function": "mine:run"},
    "command": {
        "kind": "command",
        "command": "{python} program.py --gain=gain{nside}.txt {manifest}",
    },
    "maps": {"kind": "maps", "template": "back/{receiver}/{sky}.fits"},
    "matrix": {"kind": "matrix", "path": "matrix.npz"},
}
PROGRAM = """
import array, json, sys
from mine.core import GAIN
gain = GAIN * float(open(sys.argv[1][7:]).read())
for entry in json.load(open(sys.argv[2]))["maps"]:
    # At nside 4 the pixels fill the file's last block.
    content = open(entry["input"], "rb").read()
    values = array.array("f", content[-2880:])
    values.byteswap()
    values = array.array("f", [gain * value for value in values])
    values.byteswap()
    open(entry["output"], "wb").write(content[:-2880] + values.tobytes())
"""


def beam_table(other):
    beam = hp.gauss_beam(0.2 if other else 0.1, 11)
    np.savetxt("beam.txt", np.c_[np.arange(12), beam], header="ell B_l")


def pointing(other):
    scan = FlightScan(Flight(**FLIGHT), "b" if other else "a")
    write_pointing("pointing.h5", map(scan.block, range(len(scan))))


#: Each writes an input file, in its first form or in the `other`.
FILES = {
    "beam.txt": beam_table,
    "mask.fits": lambda other: write_map(
        "mask.fits", box_mask(4, (0, 120 - 25 * other), (-70, -10))
    ),
    "theory.txt": lambda other: write_spectra(
        "theory.txt", range(12), dust(11) if other else lcdm()[:, :12]
    ),
    "pointing.h5": pointing,
    "matrix.npz": lambda other: scipy.sparse.save_npz(
        "matrix", (1 + other) * scipy.sparse.eye(576).tocsr()
    ),
    "gain4.txt": lambda other: Path("gain4.txt").write_text(str(1 + other)),
    "sibling.py": lambda other: Path("sibling.py").write_text(f"FACTOR = {1 + other}"),
    "mine/core.py": lambda other: Path("mine/core.py").write_text(f"GAIN = {1 + other}"),
}
OWN_FILES = {
    "pointing": ["pointing.h5"],
    "file": ["sibling.py", "mine/core.py"],
    "package": ["mine/core.py"],
    "command": ["gain4.txt", "mine/core.py"],
    "matrix": ["matrix.npz"],
}
SETTINGS = [
    {"seed": 2},
    {"pixel_window": False},
    {"lmax": 10},
    {"mask": BOX | {"dec": [-70, -25]}},
    {"mask": {"path": "mask.fits", "ordering": "nested"}, "estimator": "anafast"},
    {"frame": "ecliptic"},
    {"bins": [2, 6, 10]},
    {"bin_weights": "dl"},
    {"buffer": 2},
    {"fiducial": "dust"},
    {"fiducial": {"path": "theory.txt", "quantity": "dl"}},
    {"realizations": 1},
    {"realizations": 3},
    {"sampling": "stratified"},
    {"cross_inputs": "geometric_mean"},
    {"estimator": {"sigma": 30}},
    {"jobs": {"realizations": 1, "modes": 2}},
    {"receivers": [{"name": "a", "fwhm": 400}]},
    {"receivers": [{"name": "a", "beam": {"path": "beam.txt", "quantity": "bl2"}}]},
    {"receivers": [*BASE["receivers"], {"name": "b", "weight": 2}]},
]


def write_inputs():
    Path("mine").mkdir()
    run = "def run(maps, receiver):\n    return {} * maps\n"
    Path("mine/__init__.py").write_text("from .core import GAIN\n" + run.format("GAIN"))
    imports = "import mine.core\nfrom sibling import FACTOR\n"
    Path("pipeline.py").write_text(imports + run.format("FACTOR * mine.core.GAIN"))
    Path("program.py").write_text(PROGRAM)
    for name in FILES.keys() - {"pointing.h5"}:
        FILES[name](False)


def return_maps(config):
    """Export, and halve each sky that missing.txt asks for."""
    export(checked_run(parse_config(config), returned_maps=False).plan)
    folder = Path(config["results"], "export")
    missing = {Path(line).absolute() for line in (folder / "missing.txt").read_text().split()}
    for entry in json.loads((folder / "manifest.json").read_text())["maps"]:
        if Path(entry["output"]) in missing:
            write_map(entry["output"], read_map(entry["input"]) / 2)


def result(config):
    """The matrix, or None if the run is refused. The observer's code is loaded anew."""
    for name in [
        name for name in sys.modules if name.split(".")[0] in ("mine", "sibling", "pipeline")
    ]:
        del sys.modules[name]
    try:
        return matrix_of(build(Path(), config))
    except InputError:
        return None


def current_products(config):
    """Less those that the run names as left from an earlier config."""
    named = left_over(checked_run(parse_config(config)))
    return {
        name: content
        for name, content in products_of("results").items()
        if not any(Path("results", name).is_relative_to(one) for one in named)
    }


@contextlib.contextmanager
def new_folder(factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(factory.mktemp("changes"))
        patch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
        patch.setattr(sys, "dont_write_bytecode", True)
        patch.setenv("PYTHONDONTWRITEBYTECODE", "1")
        write_inputs()
        yield


def compare_after(change, kind, keep, factory):
    """The matrices before and after a change, which is to settings or to a file."""
    with new_folder(factory):
        config = BASE | {"observer": OBSERVERS[kind], "keep_maps": keep}
        if kind == "pointing":
            pointing(False)
        if kind == "maps":
            return_maps(config)
        before = result(config)
        if isinstance(change, str):
            FILES[change](True)
        else:
            config = overlay(config, change)
        after, fresh = result(config), config | {"results": "fresh"}
        if kind == "maps":
            fresh["observer"] = {"kind": "maps", "template": "again/{receiver}/{sky}.fits"}
            return_maps(fresh)
            if after is None:
                # The cure that the refusal names.
                return_maps(config)
                after = result(config)
        expected = result(fresh)
        if after is not None and expected is not None:
            assert_same_products(current_products(config), products_of("fresh"))
    assert before is not None
    assert (after is None) == (expected is None), "only what a fresh folder refuses is refused"
    if after is not None:
        assert_same_matrix(after, expected)
    return before, after


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(SETTINGS), st.sampled_from(list(OBSERVERS)), st.booleans())
@pytest.mark.thorough
def test_after_a_change_to_a_setting(tmp_path_factory, change, kind, keep):
    compare_after(change, kind, keep, tmp_path_factory)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, name)
        for kind in OBSERVERS
        for name in ("beam.txt", "mask.fits", "theory.txt", *OWN_FILES.get(kind, []))
    ],
)
@pytest.mark.thorough
def test_after_a_change_to_a_file(tmp_path_factory, kind, name):
    before, after = compare_after(name, kind, name == "mask.fits", tmp_path_factory)
    assert not np.allclose(after.values, before.values, rtol=1e-3, atol=1e-6), "the file matters"


def write_splits(seed):
    np.random.seed(seed)  # noqa: NPY002
    sky, rng = hp.synfast(lcdm()[:4, :12], 4, new=True), np.random.default_rng(seed)
    for name in (f"{band}-{index}.fits" for band in (95, 150) for index in range(4)):
        write_map(name, sky + rng.normal(0, 0.02, sky.shape))


SPLITS = {"95": "95-*.fits", "150": "150-*.fits"}
WHOLE = BASE | {
    "matrices": ["binned", "interp", "function"],
    "interp": {"exact_below": 4},
    "receivers": [{"name": "a", "band": 95, "beam": "beam.txt"}, {"name": "b", "band": 150}],
    "observer": OBSERVERS["identity"],
    "validation": {"lcdm": 3},
    "data": {"splits": SPLITS},
    "reference": {"observer": OBSERVERS["file"], "realizations": 3},
    "jobs": {"columns": 50, "receivers": "all"},
}
#: Each is a file to change, or keys to put in place of those of WHOLE.
TO_THE_WHOLE = {
    "a band less": {"receivers": WHOLE["receivers"][1:], "data": {"splits": {150: "150-*.fits"}}},
    "interpolation": {"interp": {"exact_below": 4, "method": "fourier"}},
    "fewer matrices": {"matrices": ["binned"], "data": None},
    "no reference": {"reference": None},
    "no test skies": {"validation": {}},
    "dust": {"data": {"splits": SPLITS, "dust": 5}},
    "null tests": {"data": {"splits": SPLITS, "null_tests": {"outer": [0, 3]}}},
    "bins": {"bins": [2, 6, 10]},
    "splits": None,
    "theory": "theory.txt",
    "real pipeline": "sibling.py",
}


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(change, id=name, marks=[pytest.mark.thorough] * (index >= 2))
        for index, (name, change) in enumerate(TO_THE_WHOLE.items())
    ],
)
@pytest.mark.thorough
def test_every_product_is_that_of_a_fresh_run(tmp_path_factory, change):
    with new_folder(tmp_path_factory):
        write_splits(0)
        result(WHOLE)
        before, config = products_of("results"), WHOLE
        assert {name.split("/")[0] for name in before} >= {"bandpowers", "likelihood", "validation"}
        if change is None:
            write_splits(1)
        elif isinstance(change, str):
            FILES[change](True)
        else:
            config = WHOLE | change
        assert result(config) and result(config | {"results": "fresh"})
        assert_same_products(current_products(config), fresh := products_of("fresh"))
    with pytest.raises(AssertionError):
        assert_same_products(before, fresh)


@pytest.mark.parametrize("change", [{"seed": 2}, {"receivers": [{"name": "a", "fwhm": 400}]}])
def test_returned_maps_of_other_skies_are_refused_until_they_are_replaced(tmp_path_factory, change):
    with new_folder(tmp_path_factory):
        config = BASE | {"observer": OBSERVERS["maps"]}
        return_maps(config)
        first = matrix_of(build(Path(), config))
        for _ in range(2):
            for attempt in (lambda c: build(Path(), c), modemix.measure):
                with pytest.raises(InputError, match=r"6 maps.* were made from other skies"):
                    attempt(config | change)
            # A new export alone does not make them right.
            export(checked_run(parse_config(config | change), returned_maps=False).plan)
        assert_same_matrix(matrix_of(build(Path(), config)), first)


def test_returned_maps_in_other_units_or_shared_by_two_beams_are_refused(tmp_path_factory):
    with new_folder(tmp_path_factory):
        config = BASE | {"observer": OBSERVERS["maps"], "check_observer": True}
        return_maps(config)
        expected = result(config)
        for path in Path("back").rglob("*.fits"):
            write_map(path, read_map(path) * 1e-6, unit="K")
        with pytest.raises(InputError, match=r"Set observer\.units"):
            build(Path(), config)
        assert_same_matrix(result(overlay(config, {"observer": {"units": "K"}})), expected)
        two = {"receivers": [{"name": "a"}, {"name": "b", "fwhm": 99}]}
        with pytest.raises(InputError, match=r"Put \{receiver\} in it"):
            build(Path(), overlay(config, two | {"observer": {"template": "back/a/{sky}.fits"}}))


@pytest.mark.parametrize("kind", ["matrix", "python"])
@pytest.mark.parametrize("overlap", [0, 30])
def test_receivers_share_only_the_pixels_that_they_see(tmp_path_factory, kind, overlap):
    longitude = hp.pix2ang(4, np.arange(192), lonlat=True)[0]
    seen = {"a": longitude < 60 + overlap, "b": longitude >= 60}
    with new_folder(tmp_path_factory):
        for name, own in seen.items():
            scipy.sparse.save_npz(name, scipy.sparse.csr_array(np.diag(np.tile(own, 3) * 1.0)))
            np.save(name, own)
        code = "import numpy\ndef run(maps, name):\n    return maps * numpy.load(name + '.npy')"
        Path("halves.py").write_text(code)
        observer = {"kind": "python", "function": "halves.py:run"}
        if kind == "matrix":
            observer = {"kind": "matrix", "path": "{receiver}.npz", "ordering": "ring"}
        config = BASE | {"receivers": [{"name": "a"}, {"name": "b", "weight": 3}]}
        expected = result(config | {"observer": "identity"})
        assert_same_matrix(result(config | {"observer": observer}), expected)
        in_memory = modemix.measure(config | {"observer": observer})
        assert_same_matrix(in_memory["150x150"]["binned"], expected)


@pytest.mark.parametrize(
    ("config", "name"), [("package", "mypackage/core.py"), ("python", "gains.py"), ("maps", None)]
)
def test_a_released_folder_notices_a_change_that_its_version_could_not(
    tmp_path, monkeypatch, config, name
):
    with tarfile.open(ROOT / "tests/data/format-1/working-folder.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path / "folder")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def finished(**change):
        run = checked_run(load_config(f"{config}.yaml", changes=change))
        return all(run.spectra.is_done(*words) for words in run.spectra.jobs())

    assert finished()
    if name is None:
        with pytest.raises(InputError, match="made from other skies"):
            finished(seed=2)
        return
    checked_run(load_config(f"{config}.yaml")).context.save()
    assert finished(), "also once this version has run"
    text = Path(name).read_text()
    Path(name).write_text(text + "# changed\n")
    assert not finished()
    Path(name).write_text(text)
    assert finished()

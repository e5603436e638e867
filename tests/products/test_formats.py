"""Stored files: those of every format open whole, and newer or damaged ones get a message."""

import json
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sacc
from astropy.io import fits
from running import assert_same_matrix, build, matrix_of

import modemix
from modemix import InputError
from modemix.config import parse_config
from modemix.files.tables.spectra import read_spectra
from modemix.observe.timestream.pointing_file import PointingFile
from modemix.products.bandpowers import write_bandpowers
from modemix.products.reference import read_reference
from modemix.products.validation import read_validation
from modemix.runner.store import Stored
from modemix.stages.export import export
from modemix.stages.prepare import checked_run
from modemix.stages.run import last_run

FORMAT_1 = Path(__file__).parents[1] / "data/format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_4 = FORMAT_1.with_name("format-4")
MATRICES = FORMAT_1 / "results/matrices/150x150"
KINDS = ["binned", "interp", "full", "function"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_opens_whole(tmp_path, kind):
    path = MATRICES / f"{kind}.fits"
    matrix = modemix.read_matrix(path)
    np.testing.assert_array_equal(
        matrix.block(input="EE", output="BB"), fits.getdata(path, "MATRIX")[2, :, 1]
    )
    assert (matrix.kind, matrix.info["config"]["nside"]) == (kind, 4)
    assert matrix.apply_error(matrix.fiducial)[:3, -1].all()
    modemix.write_matrix(tmp_path / "again.fits", matrix)
    with fits.open(path) as old, fits.open(tmp_path / "again.fits") as new:
        for part in old[1:]:
            np.testing.assert_array_equal(new[part.name].data, part.data)


def test_bandpowers_and_validation_open_whole():
    folder = FORMAT_1 / "results/bandpowers"
    found = modemix.read_bandpowers(folder / "bandpowers.fits")
    np.testing.assert_array_equal(read_spectra(folder / "150x150.txt")[1], found.cl[0])
    for name in ("covariance", "matrix_error", "observed", "windows", "offset"):
        np.testing.assert_array_equal(
            getattr(found, name), fits.getdata(folder / "bandpowers.fits", name)
        )
    validation = read_validation(FORMAT_1 / "results/validation/validation.json")
    assert set(validation["tests"]["lcdm"]["150x150"]["predicted"]) == set(KINDS)


def test_finished_simulations_are_still_used(tmp_path):
    shutil.copytree(FORMAT_1 / "results/work", tmp_path / "results/work")
    settings = last_run(tmp_path / "results").config.model_dump() | {"data": None}
    run = build(tmp_path, settings)
    assert {rule for rule, _ in run.executed} <= {"cover", "weigh", "average", "matrix", "validate"}
    assert_same_matrix(matrix_of(run, "full"), modemix.read_matrix(MATRICES / "full.fits"))


def test_files_of_a_newer_version_say_so(tmp_path):
    for name, read in {
        "matrices/150x150/binned.fits": modemix.read_matrix,
        "bandpowers/bandpowers.fits": modemix.read_bandpowers,
    }.items():
        with fits.open(FORMAT_1 / "results" / name) as parts:
            parts[0].header["FORMAT"] = 99
            parts.writeto(tmp_path / "new.fits", checksum=True, overwrite=True)
        with pytest.raises(InputError, match="newer modemix"):
            read(tmp_path / "new.fits")
    header = json.dumps({"format_version": 99})
    (tmp_path / "new.json").write_text(header)
    with zipfile.ZipFile(tmp_path / "new.npz", "w") as archive:
        archive.writestr("header.json", header)
    with pytest.raises(InputError, match="newer modemix"):
        read_validation(tmp_path / "new.json")
    with pytest.raises(InputError, match="newer modemix"):
        Stored(tmp_path / "new.npz")["maps"]


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.5, 0.9, 0.97])
def test_a_matrix_that_is_cut_short_is_refused(tmp_path, share):
    content = (MATRICES / "interp.fits").read_bytes()
    (tmp_path / "cut.fits").write_bytes(content[: int(share * len(content)) // 2880 * 2880])
    with pytest.raises(InputError, match=r"cut\.fits: "):
        modemix.read_matrix(tmp_path / "cut.fits")


def test_finished_thinned_simulations_are_still_used(tmp_path):
    shutil.copytree(FORMAT_2 / "results", tmp_path / "results")
    run = build(tmp_path, last_run(tmp_path / "results").config.model_dump())
    assert {rule for rule, _ in run.executed} == {"average", "matrix"}
    assert_same_matrix(matrix_of(run), modemix.read_matrix(FORMAT_2 / "thinned.fits"))


def test_a_pointing_file_with_splits_opens():
    scan = PointingFile(FORMAT_2 / "pointing.h5")
    assert scan.labels.tolist() == [3, 7]
    assert scan.sizes[0].tolist() == [1, 2, 6]


def test_the_notes_of_an_export_still_tell_which_skies_it_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"nside": 4, "bins": [2, 12], "mask": "full_sky", "realizations": 1}
    settings |= {"matrices": ["binned"], "receivers": [{"name": "a"}], "validation": {}}
    settings["observer"] = {"kind": "maps", "template": "back/{receiver}/{sky}.fits"}
    export(checked_run(parse_config(settings), returned_maps=False).plan)
    shutil.copytree("results/export", "back")
    shutil.copy(FORMAT_2 / "exported.json", "results/work")
    checked_run(parse_config(settings))
    with pytest.raises(InputError, match="made from other skies"):
        checked_run(parse_config(settings | {"seed": 2}))


@pytest.mark.parametrize(
    ("version", "kind"),
    [(4, "interp"), (4, "function"), (5, "binned"), (5, "interp"), (6, "interp")],
)
def test_a_matrix_opens_with_its_correction_or_its_aliased_columns(version, kind):
    folder = FORMAT_1.with_name(f"format-{version}")
    matrix = modemix.read_matrix(folder / f"{kind}.fits")
    with np.load(folder / "expected.npz") as expected:
        np.testing.assert_allclose(matrix.apply(expected["inputs"]), expected[kind], rtol=1e-6)
        errors = matrix.apply_error(expected["inputs"])
        np.testing.assert_allclose(errors, expected[f"{kind}_error"], rtol=1e-4)


def test_a_correction_for_two_skies_opens():
    folder = FORMAT_1.with_name("format-6")
    slopes = read_reference(folder / "correction.fits")[0]["150x150"].correction.slopes
    with np.load(folder / "expected.npz") as expected:
        np.testing.assert_array_equal(slopes.amounts.mean, expected["amounts"])


def test_bandpowers_of_format_2_open_whole(tmp_path):
    found = modemix.read_bandpowers(FORMAT_4 / "bandpowers.fits")
    with np.load(FORMAT_4 / "expected.npz") as expected:
        np.testing.assert_array_equal(found.cl, expected["cl"])
        np.testing.assert_allclose(found.total_error, expected["total_error"])
        np.testing.assert_array_equal(found.nulls["even_odd"].cl, expected["null"])
        assert modemix.fit(found, dust=False).r == pytest.approx(expected["r"], rel=1e-4)
    write_bandpowers(tmp_path / "again.fits", found)
    with fits.open(FORMAT_4 / "bandpowers.fits") as old, fits.open(tmp_path / "again.fits") as new:
        for part in old[1:]:
            np.testing.assert_array_equal(new[part.name].data, part.data)
    stored = sacc.Sacc.load_fits(str(FORMAT_4 / "bandpowers.sacc"))
    assert len(stored.mean) == 2 * (6 + 9 + 6)


def test_bandpowers_of_format_1_say_how_to_get_a_fit():
    found = modemix.read_bandpowers(FORMAT_1 / "results/bandpowers/bandpowers.fits")
    with pytest.raises(InputError, match=r"format 1.*Run the workflow again"):
        modemix.fit(found)


def test_finished_maps_of_a_reference_are_still_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tarfile.open(FORMAT_4 / "reference-folder.tar.xz") as archive:
        archive.extractall(filter="data")
    stored = {path: path.stat().st_mtime_ns for path in Path("results").rglob("*.npz")}
    run = build(Path(), json.loads(Path("config.json").read_text()))
    for folder in ("reference_maps", "empty"):
        for path in Path("results/work", folder).rglob("*.npz"):
            assert stored.get(path) == path.stat().st_mtime_ns
    old = modemix.read_matrix(FORMAT_4 / "interp.fits")
    assert_same_matrix(matrix_of(run, "interp", "95x150"), old)
    before, now = read_reference(FORMAT_4 / "correction.fits")[0], run.reference.read()[0]
    np.testing.assert_allclose(now["95x150"].left_out, before["95x150"].left_out, atol=1e-5)

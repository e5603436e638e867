"""The whole workflow, as its users start it."""

import json
import shutil
import zipfile

import numpy as np
import pytest
from running import BINNED, PROGRAMS, SMALL, Folder, assert_same_matrix, build, matrix_of, planned

from modemix import measure, read_theory
from modemix.stages.preview import preview


@pytest.mark.slurm
def test_the_slurm_profile_gives_the_local_result(tmp_path, slurm):
    folder = Folder(tmp_path / "a b", SMALL | {"results": "my results"}, cold=True)
    assert "my results/report.html" in folder.snakemake(*slurm)
    assert_same_matrix(folder.matrix(f"my {BINNED}"), matrix_of(build(tmp_path, SMALL)))
    records = folder.path.glob("my results/work/jobs/*/*.json")
    assert {bool(json.loads(path.read_text())["slurm_job"]) for path in records} == {True}


@pytest.mark.parametrize("thinned", [False, True], ids=["whole", "thinned in one step"])
@pytest.mark.thorough
def test_two_ranks_and_two_threads_give_the_result_of_one(tmp_path, executor, thinned):
    pytest.importorskip("mpi4py")
    settings = SMALL | {"observer": SMALL["observer"] | {"thin": 1 + thinned}}
    jobs = {"columns": 50, "threads": 2, "receivers": "all" if thinned else "one"}
    folder = Folder(tmp_path / "mpi", settings | {"jobs": jobs})
    launcher = "srun --mpi=pmi2" if executor else PROGRAMS / "mpiexec"
    ranks = ["--set-resources", f"reobserve:mpi='{launcher}'", "reobserve:tasks=2"]
    folder.snakemake(BINNED, *ranks, *executor)
    (log,) = folder.path.glob("results/logs/reobserve/*")
    assert "2 threads, rank 1 of 2" in log.read_text()
    assert_same_matrix(folder.matrix(), matrix_of(build(tmp_path, settings)))


def test_a_world_of_the_wrong_size_stops_the_job(tmp_path):
    pytest.importorskip("mpi4py")
    folder = Folder(tmp_path, SMALL | {"mask": {"ra": [30, 70], "dec": [-55, -15]}})
    (tmp_path / "launch").write_text('shift 2; exec "$@"')
    ranks = ["--set-resources", "reobserve:mpi='sh launch'", "reobserve:tasks=2"]
    printed = folder.snakemake(BINNED, *ranks, succeeds=False)
    assert "started a world of 1" in printed
    assert "Set mpi to `srun --mpi=" in printed


@pytest.mark.thorough
def test_a_camb_file_and_the_wmap_mask(tmp_path, healpy_data):
    camb = pytest.importorskip("camb")
    settings = camb.set_params(
        H0=67.5, ombh2=0.022, omch2=0.122, lmax=200, NonLinear="NonLinear_none"
    )
    camb.get_results(settings).save_cmb_power_spectra(tmp_path / "camb.dat", 200)
    mask = healpy_data / "test/data/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    real = {"mask": str(mask), "frame": "galactic", "fiducial": "camb.dat", "observer": "identity"}
    plain = {"nside": 32, "receivers": [{"name": "a"}], "pixel_window": False, "estimator": {}}
    folder = Folder(
        tmp_path, SMALL | real | plain | {"sampling": "stratified", "realizations": 32}, cold=True
    )
    printed = folder.snakemake()
    assert "camb.dat: read as" in printed
    # With no beam or filter, PolSpice undoes the mask.
    cl, matrix = read_theory(tmp_path / "camb.dat"), folder.matrix()
    np.testing.assert_allclose(matrix.apply(cl)[0, 1:], matrix.bins.average(cl)[0, 1:], rtol=0.1)
    assert "Nothing to be done" in folder.snakemake()
    folder.snakemake("--report", "report.zip")
    assert any("overview" in name for name in zipfile.ZipFile(tmp_path / "report.zip").namelist())


@pytest.mark.thorough
def test_a_dry_run_prints_the_plan_and_a_config_file_stands_alone(tmp_path):
    folder = Folder(tmp_path, {"observer": {"kind": "python", "function": "gone.py:f"}}, cold=True)
    (tmp_path / "other.yaml").write_text(json.dumps(SMALL))
    printed = folder.snakemake("-n", "--configfile", "other.yaml")
    assert "core-hours" in printed
    assert planned(printed)["reobserve"] == 1
    assert not (tmp_path / "results").exists()
    plan = json.loads(folder.call("modemix", "plan", "other.yaml", "--json").splitlines()[-1])
    assert (plan["columns"], plan["maps"]) == (4, 4 * 4 * 3)


@pytest.mark.parametrize("has_records", [True, False], ids=["in place", "results copied"])
def test_a_product_asked_for_by_name_follows_the_config(tmp_path, has_records):
    folder = Folder(tmp_path, SMALL | {"observer": "identity"})
    folder.snakemake(BINNED)
    if not has_records:
        shutil.rmtree(tmp_path / ".snakemake")
        assert not planned(folder.snakemake(BINNED))
    printed = folder.snakemake(BINNED, "--config", "bin_weights=dl")
    assert set(planned(printed)) == {"matrix", "stamp_binned"}
    assert folder.matrix().bins.weighting == "dl"


def test_lint_asks_only_for_an_environment_per_rule(tmp_path):
    printed = Folder(tmp_path, SMALL | {"data": {"simulate": {}}}).snakemake(
        "--lint", succeeds=False
    )
    lints = {line.strip() for line in printed.splitlines() if line.startswith("    * ")}
    assert lints == {"* Specify a conda environment or container for each rule.:"}


def test_a_bad_key_is_refused_without_a_traceback(tmp_path):
    printed = Folder(tmp_path, {"nsides": 16}).snakemake(succeeds=False)
    assert "Did you mean nside?" in printed
    assert "Traceback" not in printed


@pytest.mark.thorough
def test_one_snakemake_command_runs_all_rounds_and_goes_on_where_it_stopped(tmp_path, executor):
    settings = {key: one for key, one in SMALL.items() if key != "realizations"} | {
        "precision": 0.5
    }
    # Each job waits for SLURM, so there they are few.
    settings["jobs"] = {"columns": 50, "receivers": "all" if executor else "one"}
    folder = Folder(tmp_path / "run", settings)
    assert {"refine": 1, "reobserve": 1}.items() <= planned(folder.snakemake("-n")).items()
    first = ("cover", "weigh", "synfast", "reobserve", "spectra")
    assert preview(build(folder.path, settings, skip=lambda rule, _: rule not in first))
    printed = folder.snakemake(*[BINNED] * bool(executor), *executor)
    assert "The matrices are good to" in printed
    assert folder.matrix().info["precision"]["rounds"] > 1
    assert_same_matrix(folder.matrix(), measure(settings, progress=False)["150x150"]["binned"])
    if not executor:
        assert "Where the maps went" in (folder.path / "results/report.html").read_text()
        assert "Nothing to be done" in folder.snakemake()
        assert "\n0 files" in folder.call("modemix", "clean")


@pytest.mark.thorough
def test_a_matrix_is_rebuilt_whole_after_the_record_of_a_round_is_damaged(tmp_path):
    settings = {key: one for key, one in SMALL.items() if key != "realizations"}
    folder = Folder(tmp_path, settings := settings | {"precision": 0.5})
    before = matrix_of(build(tmp_path, settings))
    next(tmp_path.glob("results/work/rounds/*/0.npz")).write_bytes(b"")
    (tmp_path / BINNED).unlink()
    assert "run the same command again" in folder.snakemake(BINNED, succeeds=False)
    assert "(Rule: reobserve)" not in folder.snakemake(BINNED)
    assert_same_matrix(folder.matrix(), before)
    assert folder.matrix().info["precision"] == before.info["precision"]

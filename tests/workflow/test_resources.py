"""What jobs ask SLURM for, with threads, MPI ranks and whole nodes."""

import json
import re
import subprocess

import pytest
import yaml
from running import BINNED, ROOT, SMALL, Folder, assert_same_matrix, build, dry_run, matrix_of
from snakemake.utils import available_cpu_count

from modemix.observe.ranks import launcher_advice

MANUAL = (ROOT / "docs/clusters.md").read_text()
#: Many hours of one core for each job.
LONG = SMALL | {
    "observer": {"flight": {"days": 12, "sweeps": None, "detectors": 400, "sample_rate": 119}},
    "realizations": 100,
}


def asked(folder, *resources, options=()):
    """The megabytes, minutes and command of a `reobserve` job in a dry run."""
    given = ["--set-resources", *(f"reobserve:{one}" for one in resources)] * bool(resources)
    printed = dry_run(folder, "config.yaml", "-p", "--cores", "40", *options, *given)
    job = printed.partition("rule reobserve:")[2]
    numbers = (int(re.search(rf"\b{name}=(\d+)", job)[1]) for name in ("mem_mb", "runtime"))
    return *numbers, re.search(r".*modemix.stages reobserve.*", job)[0]


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    """A folder, and what one of its jobs asks for with one rank and one thread."""
    folder = Folder(tmp_path_factory.mktemp("long"), LONG).path
    return folder, *asked(folder)[:2]


@pytest.mark.parametrize(
    ("resources", "ranks", "on_a_node"),
    [
        (["tasks=4"], 4, 4),
        (["tasks_per_node=4"], 4, 4),
        (["tasks_per_node=4", "nodes=3"], 12, 4),
        (["tasks=7", "nodes=2"], 7, 4),
        (["tasks=3*attempt"], 3, 3),
    ],
)
@pytest.mark.thorough
def test_a_node_is_asked_for_the_memory_of_its_ranks(long, resources, ranks, on_a_node):
    folder, one_rank, alone = long
    memory, minutes, command = asked(folder, "mpi=mpiexec", *resources)
    assert memory == pytest.approx(on_a_node * one_rank, abs=on_a_node)
    assert alone / ranks < minutes < alone
    assert f"mpiexec -n {ranks} " in command
    assert f"--ranks {ranks} " in command


def test_ranks_may_be_given_as_default_resources(long):
    options = ["--default-resources", "tasks=2"]
    memory, _, command = asked(long[0], "mpi=mpiexec", options=options)
    assert memory == pytest.approx(2 * long[1], abs=2)
    assert "--ranks 2 " in command


def test_tasks_without_a_launcher_are_one_rank(long):
    assert asked(long[0], "tasks=4")[:2] == long[1:]


def test_a_users_own_memory_and_time_win(long):
    assert asked(long[0], "mpi=srun", "tasks=4", "mem_mb=123", "runtime=5")[:2] == (123, 5)


def test_threads_ask_for_more_memory_and_less_time(long):
    folder, one_thread, alone = long
    memory, minutes, _ = asked(folder, options=["--config", "jobs={threads: 20}"])
    # A thread holds 2e6 entries of the filter, each of 19 four-byte numbers.
    assert memory > one_thread + 19 * 152
    assert alone / 20 < minutes < alone / 4


def test_srun_gives_each_rank_the_cores_of_its_threads(long):
    options = ["--config", "jobs={threads: 10}"]
    command = asked(long[0], "mpi='srun --mpi=pmix'", "tasks=4", options=options)[2]
    assert "srun --cpus-per-task=10 --mpi=pmix -n 4 " in command


def test_the_manual_has_every_launcher_that_a_message_advises():
    advised = re.findall(r"`(.*?)`", launcher_advice("Open MPI") + launcher_advice("MPICH"))
    assert [launcher for launcher in advised if f"`{launcher}`" not in MANUAL] == []
    assert "pmi2" not in launcher_advice("Open MPI")


def accounted(folder, rule):
    """What sacct says of a rule's one job, and of its steps."""
    (record,) = folder.path.glob(f"results/work/jobs/{rule}/*.json")
    fields = ["ReqMem", "TimelimitRaw", "NNodes", "NTasks", "AllocCPUS", "AllocTRES"]
    job = json.loads(record.read_text())["slurm_job"]
    command = ["sacct", "-nP", "--units=M", "-j", job, "-o", ",".join(fields)]
    lines = subprocess.check_output(command, text=True).splitlines()
    return [dict(zip(fields, line.split("|"), strict=True)) for line in lines]


@pytest.mark.slurm
@pytest.mark.parametrize("own", [[], ["reobserve:mem_mb_per_cpu=900"]], ids=["ours", "users"])
def test_slurm_sets_memory_aside_for_four_ranks(tmp_path, slurm, own):
    pytest.importorskip("mpi4py")
    folder = Folder(tmp_path, SMALL)
    one_rank = asked(tmp_path)[0]
    ranks = ["reobserve:mpi='srun --mpi=pmi2'", "reobserve:tasks=4", *own]
    folder.snakemake("--until", "reobserve", "--set-resources", *ranks, *slurm)
    job, *_, step = accounted(folder, "reobserve")
    expected = 3600 if own else pytest.approx(4 * one_rank, abs=4)
    assert float(job["ReqMem"].rstrip("M")) == expected
    assert f"mem={job['ReqMem']}" in job["AllocTRES"]
    assert step["NTasks"] == "4"


@pytest.mark.slurm
def test_the_manuals_recipe_fills_whole_nodes_with_no_home(tmp_path, slurm, monkeypatch):
    pytest.importorskip("mpi4py")
    expected = matrix_of(build(tmp_path, SMALL))
    folder = Folder(tmp_path / "whole", SMALL | {"jobs": {"columns": 50, "threads": 4}})
    recipe = MANUAL.partition("## Fill whole nodes")[2]
    blocks = re.findall(r"^```text\n(.*?)^```", recipe, re.M | re.S)
    profile = folder.path / "profiles/slurm/config.yaml"
    settings = yaml.safe_load(profile.read_text()) | yaml.safe_load(blocks[0])
    # The test cluster's nodes have 8 cores, and its MPI library is MPICH.
    settings["default-resources"]["slurm_partition"] = "whole"
    settings["set-resources"]["reobserve"] |= {"mpi": "'srun --mpi=pmi2'", "tasks_per_node": 2}
    profile.write_text(yaml.safe_dump(settings))
    with (folder.path / "Snakefile").open("a") as snakefile:
        snakefile.write(blocks[1])
    # Nothing can be written below a file, even by root.
    monkeypatch.setenv("HOME", str(profile / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    # The two nodes talk over the loopback interface.
    monkeypatch.setenv("MPIR_CVAR_CH4_NETMOD", "ofi")
    monkeypatch.setenv("FI_PROVIDER", "tcp")
    monkeypatch.setenv("FI_TCP_IFACE", "lo")

    folder.snakemake(BINNED, *slurm, "--retries=0")
    assert_same_matrix(folder.matrix(), expected)
    job, *_, step = accounted(folder, "reobserve")
    assert (job["NNodes"], job["AllocCPUS"], job["TimelimitRaw"]) == ("2", "16", "15")
    # Inside a job, Snakemake allows no more threads than the machine really has cores.
    threads = min(4, available_cpu_count())
    assert (step["NNodes"], step["NTasks"], step["AllocCPUS"]) == ("2", "4", str(4 * threads))
    (record,) = folder.path.glob("results/work/jobs/synfast/*.json")
    assert json.loads(record.read_text())["slurm_job"] is None
    assert any((tmp_path / "cache/modemix").rglob("*.nbi"))

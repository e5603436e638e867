"""Which settings a `snakemake` command runs with, and how it refuses bad ones."""

import json

import pytest
import yaml
from running import BINNED, SMALL, Folder, planned

from modemix.config.load import load_config, parse_changes
from modemix.errors import InputError

PLAIN = SMALL | {"observer": "identity"}


def with_receivers(count):
    """A config that is told from others by its number of `reobserve` jobs."""
    return PLAIN | {"receivers": [{"name": f"r{index}"} for index in range(count)]}


def saved_config(folder):
    (path,) = folder.glob("results/work/runs/*.json")
    return json.loads(path.read_text())["config"]


@pytest.fixture
def elsewhere(tmp_path):
    """An empty folder, next to a folder `dir` that has the Snakefile and a config."""
    Folder(tmp_path / "dir", with_receivers(2))
    (tmp_path / "elsewhere").mkdir()
    return Folder(tmp_path / "elsewhere", init=False)


@pytest.mark.parametrize("options", [[], ["--directory", "new"]], ids=["here", "directory"])
def test_the_config_beside_the_snakefile_is_read(tmp_path, elsewhere, options):
    printed = elsewhere.snakemake("-n", "-s", "../dir/Snakefile", *options)
    assert planned(printed)["reobserve"] == 2
    assert f"Config: {tmp_path}/dir/config.yaml" in printed


def test_the_working_folders_config_wins_and_says_so(tmp_path, elsewhere):
    elsewhere.configure(with_receivers(3))
    printed = Folder(tmp_path / "dir", init=False).snakemake("-n", "--directory", "../elsewhere")
    assert planned(printed)["reobserve"] == 3
    assert f"Config: {elsewhere.path}/config.yaml (and not {tmp_path}/dir/config.yaml)" in printed


def test_a_broken_link_is_not_passed_over(elsewhere):
    (elsewhere.path / "config.yaml").symlink_to("moved.yaml")
    printed = elsewhere.snakemake("-n", "-s", "../dir/Snakefile", succeeds=False)
    assert printed.splitlines()[-1].startswith("Error: config.yaml: ")


def test_no_config_at_all_is_warned_of(tmp_path, elsewhere):
    (tmp_path / "dir/config.yaml").unlink()
    changes = [f"{key}={json.dumps(value)}" for key, value in with_receivers(1).items()]
    printed = elsewhere.snakemake("-n", "-s", "../dir/Snakefile", "--config", *changes)
    assert planned(printed)["reobserve"] == 1
    assert "Warning: there is no config.yaml" in printed


def test_jobs_elsewhere_see_the_config_its_files_and_the_changes(tmp_path, elsewhere, executor):
    (tmp_path / "dir/beam.txt").write_text("".join(f"{ell} {0.99**ell}\n" for ell in range(99)))
    receivers = [{"name": "null", "beam": "beam.txt"}]
    Folder(tmp_path / "dir", SMALL | {"receivers": receivers}, init=False)
    options = ["../dir/slurm" if word == "slurm" else word for word in executor]
    changes = ["observer={order: null, abscissa: 'time', kind: \"timestream\"}", "seed=010"]
    where = ["-s", "../dir/Snakefile", "--directory", "a b"]
    elsewhere.snakemake(BINNED, *where, *options, "--retries=0", "--config", *changes)
    assert elsewhere.matrix(f"a b/{BINNED}").values.any()
    config = saved_config(elsewhere.path / "a b")
    assert (config["observer"]["order"], config["observer"]["abscissa"]) == (None, "time")
    assert (config["seed"], config["receivers"][0]["name"]) == (10, "null")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("{b: null, c: ~, d: }", {"b": None, "c": None, "d": None}),
        ("null", None),
        ("", None),
        ("{}", {}),
        ("false", False),
        ("[[1, 2.5], [true, 1e3], {b: [null]}]", [[1, 2.5], [True, 1000.0], {"b": [None]}]),
        ("{b: 'null', c: \"1\"}", {"b": "null", "c": "1"}),
        ("'null'", "null"),
        ("'{b: null}'", {"b": None}),
        ("b: 1\nc: [2]", {"b": 1, "c": [2]}),
        ("010", 10),
        ("2027-01-01", "2027-01-01"),
        ("*.fits", "*.fits"),
        ("~/x=1/my mask.fits", "~/x=1/my mask.fits"),
    ],
)
def test_a_change_is_read_as_yaml(text, value):
    assert repr(parse_changes([f"a={text}"])) == repr({"a": value})


def test_changes_add_up_and_leave_a_files_text_alone(tmp_path):
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(SMALL | {"results": "null"}))
    changes = parse_changes(["jobs={threads: 2}", "jobs={modes: 1}"])
    config = load_config(tmp_path / "c.yaml", changes=changes)
    assert (config.jobs.columns, config.jobs.threads, config.jobs.modes) == (50, 2, 1)
    assert config.results == "null"


@pytest.mark.parametrize("text", ["{b: 1", "{b: 1, b: 2}", "{path: {receiver}.h5}"])
def test_a_malformed_change_is_refused_by_its_key(text):
    with pytest.raises(InputError, match="--config a: "):
        parse_changes([f"a={text}"])


@pytest.mark.parametrize(
    ("settings", "options", "ending"),
    [
        ({"nsides": 16}, [], "Did you mean nside?"),
        (PLAIN, ["-n", "--config", "jobs={colums: 2}"], "Did you mean columns?"),
        (PLAIN, ["--config", "jobs={columns: 2"], "holds { or [."),
        (PLAIN | {"results": "Snakefile/results"}, [], "Give the path of a folder."),
    ],
    ids=["file", "change", "syntax", "results"],
)
def test_a_refusal_ends_with_its_message(tmp_path, settings, options, ending):
    printed = Folder(tmp_path, settings).snakemake(*options, succeeds=False)
    assert printed.rstrip().endswith(ending)
    assert 'File "' not in printed

"""Ways for tests to run the workflow: through Snakemake, or job by job in this process."""

import json
import re
import subprocess
import sys
from pathlib import Path

import forked
import numpy as np

import modemix
from modemix.config import parse_config
from modemix.estimate import ESTIMATORS
from modemix.observe import OBSERVERS
from modemix.observe.ranks import Ranks
from modemix.observe.timestream.filters.settings import FILTERS
from modemix.runner import shipping
from modemix.settings import Section
from modemix.stages.__main__ import execute
from modemix.stages.prepare import checked_run

ROOT = Path(__file__).parents[1]
PROGRAMS = Path(sys.executable).parent
FLIGHT = {"sweeps": 200, "detectors": 8, "sample_rate": 4}
#: One batch, for one receiver.
SMALL = {
    "nside": 16,
    "bins": [2, 12, 22, 32],
    "buffer": 16,
    "matrices": ["binned"],
    "realizations": 4,
    "receivers": [{"name": "a", "fwhm": 60}],
    "observer": {"flight": FLIGHT},
    "estimator": {"theta_max": 40},
    "jobs": {"columns": 50},
    "validation": {},
}
BINNED = "results/matrices/150x150/binned.fits"


def build(folder, settings, *, skip=lambda rule, words: rule == "report"):
    """Run the missing jobs here, which saves their start-up. `run.executed` lists them."""
    run = checked_run(parse_config({"results": str(folder / "results")} | settings))
    run.context.save()
    for words in run.stamp.jobs():
        if not run.stamp.is_done(*words):
            run.stamp.work(*words)
    run.executed = []
    while True:
        missing = [(stage.rule, words) for stage, words in run.jobs() if not stage.is_done(*words)]
        for rule, words in (job for job in missing if not skip(*job)):
            execute(run.by_rule[rule], words, 1, Ranks())
            run.executed.append((rule, words))
            # A round may add jobs.
            if rule == "refine":
                break
        else:
            return run


def matrix_of(run, kind="binned", pair="150x150"):
    return modemix.read_matrix(run.matrix.file(pair, kind))


def assert_same_matrix(found, expected):
    """To float32 rounding, in units of the largest element for each input spectrum."""
    scale = np.abs(expected.values).max(axis=(0, 1, 3), keepdims=True)
    assert np.abs((found.values - expected.values) / scale).max() < 1e-5


def assert_same_bandpowers(found, expected, matrices_dominate=False):
    """To float32 rounding, in units of the errors, or of the largest window of each spectrum.

    A matrix keeps its own errors to 8 bits, so a total that they dominate is no better than that.
    """
    error, coarse = expected.total_error, 2**-8 * matrices_dominate
    for name in ("cl", "offset", "matrix_error", "noise", "error", "total_error"):
        scale = np.maximum(error, np.abs(getattr(expected, name)).max(axis=2, keepdims=True))
        off = (getattr(found, name) - getattr(expected, name)) / scale
        assert np.abs(off).max() < 1e-5 + coarse * (name == "total_error"), name
    for name in ("covariance", "total_covariance"):
        off = (getattr(found, name) - getattr(expected, name)) / np.outer(error, error)
        assert np.abs(off).max() < 2e-5 + coarse * (name == "total_covariance"), name
    scale = np.abs(expected.windows).max(axis=(0, 1, 2, 4), keepdims=True)
    assert np.abs((found.windows - expected.windows) / scale).max() < 1e-5
    assert list(found.nulls) == list(expected.nulls)
    for name, null in expected.nulls.items():
        assert np.abs((found.nulls[name].cl - null.cl) / null.error).max() < 1e-3, name


class Folder:
    """A working folder, as `modemix init` makes it.

    Its programs and jobs are forks of the tests' process. With `cold`, each is a new Python, as it
    is for users, which takes some ten times as long.
    """

    def __init__(self, path, settings=None, programs=PROGRAMS, init=True, cold=False):
        self.path, self.programs, self.cold = path, programs, cold or programs != PROGRAMS
        if init and programs == PROGRAMS:
            shipping.init(path)
        if settings is not None:
            self.configure(settings)

    def configure(self, settings):
        (self.path / "config.yaml").write_text(json.dumps(settings))

    def start(self, program, *arguments):
        if program in ("snakemake", "modemix") and not self.cold:
            return forked.start(program, arguments, self.path)
        command, pipe = [self.programs / program, *arguments], subprocess.PIPE
        return subprocess.Popen(
            command, cwd=self.path, stdout=pipe, stderr=subprocess.STDOUT, text=True
        )

    def call(self, program, *arguments, succeeds=True):
        """What a program prints."""
        with self.start(program, *arguments) as process:
            try:
                printed = process.communicate(timeout=900)[0]
            finally:
                process.kill()
        assert (process.returncode == 0) == succeeds, printed[-6000:]
        return printed

    def snakemake(self, *arguments, **expected):
        cores = [] if "--profile" in arguments else ["--cores", "2"]
        return self.call("snakemake", *arguments, *cores, **expected)

    def matrix(self, path=BINNED):
        return modemix.read_matrix(self.path / path)


def planned(printed):
    """The count of each rule's jobs, from what Snakemake printed."""
    table = printed.partition("Job stats:")[2].partition("\ntotal")[0]
    return {rule: int(count) for rule, count in re.findall(r"^(\w+) +(\d+)$", table, re.M)}


def sections():
    """Every section of the config, those of each kind among them."""
    found = [Section]
    assert all(kinds[name] for kinds in (OBSERVERS, ESTIMATORS, FILTERS) for name in kinds.names)
    for section in found:
        found += section.__subclasses__()
    return [section for section in found if section.__module__.startswith("modemix.")]


def dry_run(folder, config, *options):
    """What `snakemake -n` prints, less the estimate of the cost."""
    return Folder(folder, init=False).call("snakemake", "-n", "--configfile", config, *options)

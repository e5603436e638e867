"""Snakemake, its jobs and the `modemix` command, as forks of a process that has its imports done.

Each is still a process of its own, which can fail or be killed. Only Python's start is saved.
"""

import functools
import gc
import logging
import os
import re
import shlex
import signal
import subprocess
import sys
import traceback
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

_JOB = re.compile(r"(?:set -euo pipefail;)? *\S+ -m modemix\.stages (.*) >(.*) 2>&1")
_SLOW_IMPORTS = """
    astropy.io.fits healpy h5py sacc scipy.sparse snakemake.cli snakemake.workflow
    snakemake.executors.local snakemake.executors.dryrun modemix.cli modemix.stages.__main__
    modemix.stages.workflow modemix.observe.timestream.observer modemix.observe.coadd_kernel
    modemix.sky.arcs modemix.sky.recursion modemix.sky.correlate modemix.estimate.pair_sums
"""


class Fork:
    """As much of `subprocess.Popen` as Snakemake and the tests use."""

    def __init__(self, work, *, folder=".", log=None, environment=None):
        """`work` returns an exit status. What it prints goes to the file `log`, or to `stdout`."""
        if log is None:
            reader, writer = os.pipe()
            self.stdout = os.fdopen(reader)
        else:
            writer = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
        self.returncode, self.pid = None, os.fork()
        if self.pid == 0:
            _as_a_new_program(work, folder, writer, environment or {})
        os.close(writer)

    def _reap(self, options):
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, options)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def poll(self):
        return self._reap(os.WNOHANG)

    def wait(self):
        return self._reap(0)

    def communicate(self, timeout):
        """The child's own alarm is the time limit."""
        printed = self.stdout.read()
        self.wait()
        return printed, None

    def kill(self):
        if self.returncode is None:
            os.kill(self.pid, signal.SIGKILL)

    terminate = kill

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stdout.close()
        self.wait()


def _as_a_new_program(work, folder, output, environment):
    status = 1
    try:
        # Collecting would touch, and so copy, every page of the parent.
        gc.freeze()
        os.chdir(folder)
        os.environ.update(environment)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.close(output)
        sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1, closefd=False)
        for number in (signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, signal.SIG_DFL)
        signal.alarm(900)
        for log in (logging.getLogger(), logging.getLogger("modemix")):
            log.handlers, log.propagate = [], True
        status = work()
    except SystemExit as end:
        status = end.code
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(int(status or 0))


def _start_job(command, real=subprocess.Popen, **options):
    """In place of Snakemake's `Popen`. A job with an MPI launcher is left to the shell."""
    if not (job := _JOB.fullmatch(command)):
        return real(command, **options)
    main = import_module("modemix.stages.__main__").main
    (log,) = shlex.split(job[2])
    return Fork(lambda: main(shlex.split(job[1])), log=log, environment=options["env"])


def _snakemake(arguments):
    shell = sys.modules["snakemake.shell"]
    sys.argv = ["snakemake", *arguments]
    with (
        mock.patch.object(shell, "sp", SimpleNamespace(**vars(subprocess) | {"Popen": _start_job})),
        # The calibration of a dry run starts another Python.
        mock.patch("modemix.stages.summary.budget"),
    ):
        return sys.modules["snakemake.cli"].main(arguments)


@functools.cache
def _import_what_is_slow():
    for name in _SLOW_IMPORTS.split():
        import_module(name)
    # This finds and imports Snakemake's plugins.
    sys.modules["snakemake.cli"].get_argument_parser()


def start(program, arguments, folder):
    """Start `snakemake` or `modemix` in a folder."""
    _import_what_is_slow()
    main = {"snakemake": _snakemake, "modemix": sys.modules["modemix.cli"].main}[program]
    return Fork(lambda: main([*map(str, arguments)]), folder=folder)

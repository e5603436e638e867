"""Run one job: `python -m modemix.stages RULE THREADS RANKS [WILDCARD ...]`."""

import ctypes
import gc
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from importlib import import_module
from pathlib import Path

from modemix.errors import InputError
from modemix.observe.ranks import Ranks
from modemix.planning.batches import Batch
from modemix.stages.records import Record, describe, keep_spare, take_spare
from modemix.stages.run import SNAPSHOT_VARIABLE, Run
from modemix.stages.store import spare

_MODULES = {
    "simulate": ("synfast", "cover", "weigh", "check", "reobserve"),
    "measure": ("spectra",),
    "gather": ("average", "matrix", "validate", "report"),
    "data": ("simulate_data", "leakage", "bandpowers"),
}
log = logging.getLogger("modemix")


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays. Fresh pages for each can take a third of a job's time."""
    mmap_max, trim_threshold = -4, -1
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_max, 0)
        mallopt(trim_threshold, 2**31 - 1)


def stamp(output: Path) -> None:
    """Mark a product's settings as the current ones."""
    output.parent.mkdir(parents=True, exist_ok=True)
    for old in output.parent.glob(f"{output.stem}.*"):
        old.unlink()
    output.touch()


def execute(run: Run, rule: str, words: Sequence[str], threads: int, ranks: Ranks) -> None:
    output = run.output(rule, *words)
    if rule == "stamp":
        stamp(output)
        return
    module = next(name for name, rules in _MODULES.items() if rule in rules)
    leads, spared = ranks.rank == 0, rule in ("reobserve", "spectra")
    with Record(run, rule, *words).running() if leads else nullcontext():
        if ranks.agree(leads and spared and take_spare(output, run.snapshot.started)):
            log.info("Another copy of this job has just finished it.")
            return
        run.require_same_inputs()
        options = {"threads": threads, "ranks": ranks} if rule == "reobserve" else {}
        work = getattr(import_module(f"modemix.stages.{module}"), rule)
        gc.freeze()
        gc.enable()
        work(run, output, *words, **options)
        if leads and spared:
            keep_spare(output)
        if rule == "spectra":
            for tag in run.tags["maps"]:
                for modes in Batch.named(words[0]).mode_groups:
                    spare(run.maps(tag, words[0], modes, "maps")).unlink(missing_ok=True)


def main(rule: str, threads: str, tasks: str, *words: str) -> int:
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    ranks = Ranks()
    try:
        run = Run.load(os.environ[SNAPSHOT_VARIABLE])
        try:
            ranks = Ranks(int(tasks))
        except InputError:
            with Record(run, rule, *words).running():
                raise
        execute(run, rule, words, int(threads), ranks)
    except Exception as error:
        if not isinstance(error, InputError) or error.__cause__:
            traceback.print_exc()
        log.error("Failed: %s", describe(error))
        ranks.abort()
        return 1
    log.info("Done.")
    return 0


if __name__ == "__main__":
    # Collecting garbage among the objects that imports make would be a third of a job's start.
    gc.disable()
    keep_freed_memory()
    sys.exit(main(*sys.argv[1:]))

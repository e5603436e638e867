"""Run one job: `python -m modemix.stages RULE [WILDCARD ...]`, on the run that Snakemake saved."""

import gc

if __name__ == "__main__":
    # Collecting garbage among the objects that imports make would be a third of a job's start.
    gc.set_threshold(100_000)

import argparse
import ctypes
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext, suppress

from modemix.errors import InputError
from modemix.observe.ranks import Ranks
from modemix.runner.context import SNAPSHOT_VARIABLE
from modemix.runner.records import Record, describe, keep_spare, take_spare
from modemix.runner.stage import Stage
from modemix.runner.stamp import StampStage
from modemix.stages.run import Run

log = logging.getLogger("modemix")


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays. Fresh pages for each can take a third of a job's time."""
    mmap_max, trim_threshold = -4, -1
    with suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_max, 0)
        mallopt(trim_threshold, 2**31 - 1)


def execute(stage: Stage, words: Sequence[str], threads: int, ranks: Ranks) -> None:
    """Do one job under its lock, unless another copy has just done it."""
    context, output, leads = stage.context, stage.output(*words), ranks.rank == 0
    if isinstance(stage, StampStage):
        stage.work(*words)
        return
    spared = leads and stage.keeps_spare
    with Record(stage, *words).running() if leads else nullcontext():
        if ranks.agree(spared and take_spare(output, context.snapshot.started)):
            log.info("Another copy of this job has just finished it.")
            return
        context.require_same_inputs()
        stage.share_among(threads, ranks)
        stage.work(*words)
        if spared:
            keep_spare(output)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m modemix.stages")
    parser.add_argument("rule")
    parser.add_argument("words", nargs="*", metavar="wildcard")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--ranks", type=int, default=1)
    job = parser.parse_args(arguments)
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    ranks = Ranks()
    try:
        stage = Run.load(os.environ[SNAPSHOT_VARIABLE]).by_rule[job.rule]
        try:
            ranks = Ranks(job.ranks)
        except InputError:
            with Record(stage, *job.words).running():
                raise
        execute(stage, job.words, job.threads, ranks)
    except Exception as error:
        if not isinstance(error, InputError) or error.__cause__:
            traceback.print_exc()
        log.error("Failed: %s", describe(error))
        ranks.abort()
        return 1
    log.info("Done.")
    return 0


if __name__ == "__main__":
    keep_freed_memory()
    status = main()
    gc.freeze()
    sys.exit(status)

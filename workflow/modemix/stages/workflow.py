"""What the Snakefile needs: the run, its jobs' inputs and resources, and the messages."""

import logging
import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from modemix.config import load_config
from modemix.errors import InputError
from modemix.planning.cost import Sizes
from modemix.stages import prepare
from modemix.stages.graph import Graph
from modemix.stages.resources import Resources
from modemix.stages.run import SNAPSHOT_VARIABLE, Run
from modemix.stages.shipping import shipped_file

log = logging.getLogger("modemix")


class Workflow:
    """`snakemake` is the Snakefile's `workflow`."""

    def __init__(self, snakemake: Any) -> None:
        from snakemake.exceptions import WorkflowError

        self._snakemake, self._dry = snakemake, bool(snakemake.output_settings.dryrun)
        try:
            in_job = not snakemake.is_main_process and SNAPSHOT_VARIABLE in os.environ
            self.run = (
                Run.load(os.environ[SNAPSHOT_VARIABLE]) if in_job else self._prepare(snakemake)
            )
        except InputError as error:
            raise WorkflowError(str(error)) from None
        self.inputs = Graph(self.run)
        self.resources = Resources(self.run, Sizes(**self.run.snapshot.sizes))
        self._order = {name: index for index, name in enumerate(self.run.snapshot.batches)}
        #: The priority of the jobs that are few, and that many others wait for.
        self.first = 3 * len(self._order) + 3

    def _prepare(self, snakemake: Any) -> Run:
        handler = logging.StreamHandler()
        log.handlers, log.propagate = [handler], False
        log.setLevel(logging.INFO)
        settings = snakemake.config_settings
        # A file given with --configfile stands alone: config.yaml is then not read.
        files = settings.configfiles or [path for path in [Path("config.yaml")] if path.exists()]
        run = prepare.checked_run(load_config(*files, changes=settings.config))
        prepare.refuse_damaged(run, act=not self._dry)
        if self._dry:
            from modemix.stages.forecast import forecast

            log.info("%s\n", forecast(run).describe())
        for warning in prepare.warnings_for(run):
            log.warning("%s", warning)
        return run

    def rules(self, stage: str) -> str:
        return str(shipped_file(f"workflow/rules/{stage}.smk"))

    @staticmethod
    def job(rule: str, *words: str, ranks: str = "1") -> str:
        """A rule's command. The job finds its files from these `words` and the snapshot."""
        python = shlex.quote(sys.executable).replace("{", "{{").replace("}", "}}")
        return " ".join(
            [python, "-m modemix.stages", rule, "{threads}", ranks, *words, ">{log:q} 2>&1"]
        )

    def priority(self, stage: int) -> Callable[[Any], int]:
        """Earlier batches first, and within one the later `stage`, so that maps do not pile up."""
        return lambda wildcards: (
            stage + 3 * (len(self._order) - self._order.get(wildcards.batch, 0))
        )

    @staticmethod
    def launcher(wildcards: Any, resources: Any) -> str:
        """The words before the command of a job that may run under MPI."""
        if not resources.get("mpi"):
            return ""
        return shlex.join(
            [*shlex.split(resources.mpi), "-n", str(Workflow.ranks(wildcards, resources))]
        )

    @staticmethod
    def ranks(wildcards: Any, resources: Any) -> int:
        return int(resources.get("tasks") or 1) if resources.get("mpi") else 1

    def start(self) -> None:
        triggers = {trigger.name for trigger in self._snakemake.dag_settings.rerun_triggers}
        if triggers - {"MTIME", "PARAMS"}:
            log.warning(
                "Warning: profiles/default is not in effect, so finished work may be repeated. "
                "Copy it from a folder that `modemix init` makes."
            )
        os.environ[SNAPSHOT_VARIABLE] = str(self.run.save().absolute())

    def succeed(self) -> None:
        from modemix.stages.status import where_products_are

        log.info("\n%s", where_products_are(self.run))

    def fail(self) -> None:
        from modemix.stages.status import status

        log.error("\n%s", status(self.run))

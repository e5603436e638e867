"""What the Snakefile needs: the run, its rules, and the messages."""

import logging
import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

from modemix.config import load_config
from modemix.errors import InputError
from modemix.stages import prepare, status
from modemix.stages.rule import Rule
from modemix.stages.run import SNAPSHOT_VARIABLE, Run
from modemix.stages.shipping import shipped_file

log = logging.getLogger("modemix")


class Workflow:
    """`snakemake` is the Snakefile's `workflow`."""

    def __init__(self, snakemake: Any) -> None:
        self._snakemake, self._dry = snakemake, bool(snakemake.output_settings.dryrun)
        try:
            in_job = not snakemake.is_main_process and SNAPSHOT_VARIABLE in os.environ
            self.run = (
                Run.load(os.environ[SNAPSHOT_VARIABLE]) if in_job else self._prepare(snakemake)
            )
        except InputError as error:
            raise WorkflowError(str(error)) from None
        #: The interpreter of the jobs, as it stands in a shell command.
        self.python = shlex.quote(sys.executable).replace("{", "{{").replace("}", "}}")
        #: The Snakefiles of earlier releases ask `inputs` for the `targets`.
        self.inputs = self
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
            log.info("%s\n", status.budget(run).describe())
        for warning in prepare.warnings_for(run):
            log.warning("%s", warning)
        return run

    def rules(self, group: str) -> str:
        """The file that includes a group of rules."""
        return str(shipped_file(f"workflow/rules/{group}.smk"))

    def rule(self, name: str) -> Rule:
        return Rule(self.run.by_rule[name])

    def targets(self) -> list[str]:
        """Every product, and its stamp: Snakemake makes no missing input of an existing output."""
        run = self.run
        products = [path for stage in run.product_stages for path in stage.files()]
        return [*map(str, [*products, *run.stamp.intermediates()])]

    def priority(self, step: int) -> Callable[[Any], int]:
        """Earlier batches first, and within one the later `step`, so that maps do not pile up."""
        return lambda wildcards: step + 3 * (len(self._order) - self._order.get(wildcards.batch, 0))

    def start(self) -> None:
        triggers = {trigger.name for trigger in self._snakemake.dag_settings.rerun_triggers}
        if triggers - {"MTIME", "PARAMS"}:
            log.warning(
                "Warning: profiles/default is not in effect, so finished work may be repeated. "
                "Copy it from a folder that `modemix init` makes."
            )
        os.environ[SNAPSHOT_VARIABLE] = str(self.run.save().absolute())

    def succeed(self) -> None:
        log.info("\n%s", status.where_products_are(self.run))

    def fail(self) -> None:
        log.error("\n%s", status.status(self.run))

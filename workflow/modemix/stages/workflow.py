"""What the Snakefile needs: the run, its rules, and the messages."""

import logging
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from snakemake.common import dict_to_key_value_args

from modemix.config import load_config
from modemix.config.load import parse_changes
from modemix.errors import InputError
from modemix.files.notes import assumptions, collected
from modemix.runner.context import SNAPSHOT_VARIABLE
from modemix.runner.rule import Rule
from modemix.runner.shipping import shipped_file
from modemix.stages import prepare, summary
from modemix.stages.run import Run

log = logging.getLogger("modemix")
_SHELL = r"""["'`$\\\n\t]"""


@contextmanager
def _ending_with_the_message() -> Iterator[None]:
    """Snakemake prints a traceback after any exception that comes through the Snakefile."""
    try:
        yield
    except (InputError, OSError) as error:
        log.error("Error: %s", error)
        raise SystemExit(1) from None


def _config_files(snakemake: Any) -> list[Path]:
    """Those of `--configfile`, or config.yaml in the working folder, or beside the Snakefile."""
    if given := snakemake.config_settings.configfiles:
        log.info("Config: %s", ", then ".join(map(str, given)))
        return list(given)
    here, beside = Path("config.yaml"), Path(snakemake.basedir).resolve() / "config.yaml"
    # A broken link is an error to report, and no reason to read another file.
    if os.path.lexists(here):
        hides = beside.exists() and beside.resolve() != here.resolve()
        log.info("Config: %s%s", here.absolute(), f" (and not {beside})" if hides else "")
        return [here]
    if os.path.lexists(beside):
        log.info("Config: %s (the working folder has no config.yaml)", beside)
        return [beside]
    log.warning(
        "Warning: there is no config.yaml in %s or beside the Snakefile, so every key that "
        "--config does not set has its default. To read a file, give it with --configfile.",
        Path.cwd(),
    )
    return []


def _changes(settings: Any) -> Mapping[str, Any]:
    """The settings of `--config`. Snakemake's own reading leaves `null` and the like as text."""
    # Snakemake's Python API is given the values themselves, and derives the words from them.
    if settings.config_args == dict_to_key_value_args(settings.config, repr_obj=True):
        return settings.config
    return parse_changes(settings.config_args)


def _keep_from_jobs_what_they_cannot_take(settings: Any) -> None:
    """Snakemake misquotes such `--config` words for SLURM. Jobs have them in the saved run."""
    settings.config_args = [word for word in settings.config_args if not re.search(_SHELL, word)]


def _require_folder(results: str) -> None:
    """Snakemake would meet a file in its way later, and with a traceback."""
    for path in (Path(results), *Path(results).parents):
        if path.is_file():
            raise InputError(f"results: {path} is a file. Give the path of a folder.")


class Workflow:
    """`snakemake` is the Snakefile's `workflow`."""

    def __init__(self, snakemake: Any) -> None:
        self._snakemake, self._dry = snakemake, bool(snakemake.output_settings.dryrun)
        with _ending_with_the_message():
            in_job = not snakemake.is_main_process and SNAPSHOT_VARIABLE in os.environ
            self.run = (
                Run.load(os.environ[SNAPSHOT_VARIABLE]) if in_job else self._prepare(snakemake)
            )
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
        files, changes = _config_files(snakemake), _changes(snakemake.config_settings)
        _keep_from_jobs_what_they_cannot_take(snakemake.config_settings)
        with collected() as notes:
            config = load_config(*files, changes=changes)
        _require_folder(config.results)
        run = prepare.checked_run(config)
        run.snapshot.assumptions += assumptions(notes)
        prepare.refuse_damaged(run, act=not self._dry)
        if self._dry:
            log.info("%s\n", summary.budget(run).describe())
        for warning in prepare.warnings_for(run):
            log.warning("%s", warning)
        return run

    def rules(self, group: str) -> str:
        """The file that includes a group of rules."""
        return str(shipped_file(f"workflow/rules/{group}.smk"))

    def rule(self, name: str) -> Rule:
        return Rule(self.run.by_rule[name], self.run.by_rule.values(), self._snakemake)

    def share_settings(self, source: str, rule: str) -> None:
        """Give a rule the threads and resources that the user set for another, and not for it."""
        settings, own = self._snakemake.resource_settings, self._snakemake.get_rule(rule).resources
        threads, given = settings._parsed_overwrite_threads, settings._parsed_overwrite_resources
        if source in threads and rule not in threads:
            own["_cores"] = threads[source]
        own.update(given.get(source, {}))
        own.update(given.get(rule, {}))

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
        with _ending_with_the_message():
            if self._snakemake.non_local_exec:
                summary.fit_requests(self.run)
            os.environ[SNAPSHOT_VARIABLE] = str(self.run.context.save().absolute())

    def succeed(self) -> None:
        log.info("\n%s", summary.where_products_are(self.run))

    def fail(self) -> None:
        log.error("\n%s", summary.describe_status(self.run))

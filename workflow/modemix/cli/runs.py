"""Subcommands that set up, plan and look after a run."""

import json
import shlex
import sys
from argparse import Namespace
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from modemix.cli.arguments import add_command
from modemix.config import Config, load_config
from modemix.errors import InputError
from modemix.files.settings import read_settings
from modemix.runner import shipping
from modemix.runner.clean import unused_files
from modemix.stages.export import export as write_exports
from modemix.stages.prepare import checked_run, plan_run, warnings_for
from modemix.stages.preview import preview as write_previews
from modemix.stages.run import Run, last_run
from modemix.stages.summary import budget, describe_status


def register(commands: Any) -> None:
    add_command(commands, init).add_argument("folder", type=Path)
    parsers = {
        one: add_command(commands, one) for one in (plan, check, export, status, preview, clean)
    }
    for parser in parsers.values():
        parser.add_argument("config", nargs="?", default="config.yaml", help="default: config.yaml")
    parsers[plan].add_argument("--jobs", type=int, default=200, help="at a time, for the peak disk")
    parsers[plan].add_argument("--json", action="store_true")
    parsers[clean].add_argument("--delete", action="store_true", help="without it, only count")
    parser = add_command(commands, import_toast)
    parser.add_argument("observations", nargs="+", help="TOAST's HDF5 files")
    parser.add_argument("-o", "--output", required=True)
    parser.add_argument("--option", action="append", default=[], metavar="KEY=VALUE")


def _config(arguments: Namespace) -> Config:
    # As in the workflow, an observer's module may be in the working folder.
    sys.path.append(str(Path.cwd()))
    return load_config(arguments.config)


def _last_run(arguments: Namespace) -> Run:
    """The last run in a results folder, or in the one that a config names."""
    results = arguments.config
    if not Path(results).is_dir():
        settings = {str(key).lower(): value for key, value in read_settings(results).items()}
        results = str(settings.get("results", "results"))
    if (run := last_run(results)) is None:
        raise InputError(
            f"{results}: no run has started here. Run snakemake, or name another config."
        )
    return run


def init(arguments: Namespace) -> None:
    """Make a working folder: Snakefile, config.yaml, profiles and examples."""
    shipping.init(arguments.folder)
    print(f"Next:\n  cd {shlex.quote(str(arguments.folder))}")
    print("  snakemake --cores 2    # or --profile slurm")


def plan(arguments: Namespace) -> None:
    """Show columns, maps, jobs, core-hours, memory and disk, before anything runs."""
    run = checked_run(_config(arguments), returned_maps=False)
    found = budget(run, max(arguments.jobs, 1))
    for warning in warnings_for(run):
        print(warning, file=sys.stderr)
    print(json.dumps({"format_version": 1} | asdict(found)) if arguments.json else found.describe())


def check(arguments: Namespace) -> None:
    """Try each receiver's observer on a few skies, and time it for the plan."""
    run = plan_run(_config(arguments), returned_maps=False)
    config, tags = run.config, run.first_check.tags
    called = [one for one in config.reobserved if not config.observer_of(one).reads_exports]
    if config.observer.reads_exports and not called:
        raise InputError("observer.kind: maps cannot be called. Check the pipeline as a command.")
    for tag in map(tags.of, called):
        run.first_check.work(tag)
    # The real pipeline's maps are dear, so a check that has passed is not made again.
    for job in run.reference_check.jobs():
        if not run.reference_check.is_done(*job):
            run.reference_check.work(*job)


def export(arguments: Namespace) -> None:
    """Write the input skies and their manifest, for the maps observer."""
    run = checked_run(_config(arguments), returned_maps=False)
    write_exports(run.plan, run.reference_draws if run.config.reference else None)


def status(arguments: Namespace) -> None:
    """Show what is done, running and failed, with each failure's cause and log."""
    print(describe_status(_last_run(arguments)))


def preview(arguments: Namespace) -> None:
    """Build marked, provisional matrices from the realizations that are complete."""
    print("Previews, not for analysis:", *write_previews(_last_run(arguments)), sep="\n  ")


def clean(arguments: Namespace) -> None:
    """Count or delete the intermediates that the last run's settings cannot use."""
    paths = unused_files(_last_run(arguments).stages)
    gigabytes = (
        sum(status.st_size for status in {p.stat().st_ino: p.stat() for p in paths}.values()) / 1e9
    )
    for path in paths if arguments.delete else []:
        path.unlink()
    verb = "were deleted" if arguments.delete else "are unused; --delete removes them"
    print(f"{len(paths)} files, {gigabytes:.2f} GB, {verb}.")


def import_toast(arguments: Namespace) -> None:
    """Convert TOAST observations into one receiver's pointing file."""
    from modemix.observe.timestream.importers.toast import ToastKeys, import_toast_files

    known, keys = [field.name for field in fields(ToastKeys)], dict[str, Any]()
    for option in arguments.option:
        key, _, value = option.partition("=")
        if key not in known or not value:
            raise InputError(f"--option {option}: give KEY=VALUE, with one of {', '.join(known)}.")
        keys[key] = (
            int(value)
            if value.isdecimal() and key != "detectors"
            else None
            if value.lower() == "none"
            else value
        )
    import_toast_files(arguments.observations, arguments.output, **keys)

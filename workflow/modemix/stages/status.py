"""What is done, running and failed, and what to do about it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path

from modemix.planning.batches import Batch
from modemix.stages.graph import Graph
from modemix.stages.records import Record
from modemix.stages.run import Run
from modemix.stages.store import Stored

_STATES = ("done", "running", "failed", "waiting")
_MOST_FAILURES = 20
_RECOVERY = (
    "The same snakemake command runs only what is missing.\n"
    "If its head process was killed, first run that command once with --unlock. Jobs that are "
    "still running can be left alone: their results are used."
)
_PRODUCTS = {"validate": "validation", "bandpowers": "bandpowers", "report": "report"}


def _listed(run: Run) -> Iterator[tuple[str, ...]]:
    """Each job's rule and wildcards, in an order in which they can run."""
    config, tags = run.config, run.tags
    gates = {path for one in config.receivers for path in Graph(run).gates(one)}
    yield from (("cover", tag) for tag in tags["coverage"] if run.coverage(tag) in gates)
    yield from (("check", tag) for tag in tags["checks"] if run.check(tag) in gates)
    yield ("weigh",)
    for batch in run.batches:
        yield "synfast", batch.name
        for tag in tags[run.maps_folder]:
            yield from (("reobserve", tag, batch.name, modes) for modes in batch.mode_groups)
        yield "spectra", batch.name
    yield from (("average", mark, name) for name, mark in run.gather_prints.items())
    yield from (("matrix", kind) for kind in config.kinds)
    yield from [("validate",)] * bool(config.validation)
    yield from (("leakage", tag) for tag in tags["leakage"])
    yield from [("simulate_data",)] * bool(config.data and config.data.simulate)
    yield from [("bandpowers",)] * bool(config.data)
    yield ("report",)


def _is_done(run: Run, rule: str, *words: str) -> bool:
    """Temporary files count as made once they have been used. A product must be up to date."""
    output, receivers = run.output(rule, *words), run.tags[run.maps_folder]
    if rule == "reobserve":
        tag, batch, modes = words
        maps = run.maps_to_read(receivers[tag], batch, modes)
        return run.spectra(batch).exists() or maps.exists()
    if rule == "synfast":
        users = product(receivers, words, Batch.named(words[0]).mode_groups)
        return output.exists() or all(_is_done(run, "reobserve", *user) for user in users)
    if rule == "matrix" or rule in _PRODUCTS:
        stamp = run.stamp(_PRODUCTS.get(rule) or words[0])
        exist = stamp.exists() and output.exists()
        return exist and output.stat().st_mtime >= stamp.stat().st_mtime
    return output.exists()


def jobs(run: Run) -> Iterator[tuple[str, tuple[str, ...], bool]]:
    """Each job's rule and wildcards, and whether it is done."""
    for rule, *words in _listed(run):
        yield rule, tuple(words), _is_done(run, rule, *words)


def _unfinished(record: Record) -> tuple[str, str]:
    """The state of a job that has no output, and the cause if it failed."""
    facts, locked = record.read(), record.is_locked()
    if locked or (locked is None and facts.get("state") == "started"):
        return "running", ""
    if facts.get("state") == "started":
        job = f" (sacct -j {facts['slurm_job']} says which)" if facts.get("slurm_job") else ""
        return "failed", f"Killed on {facts['host']}: cancelled, or out of time or memory{job}."
    return ("failed", facts["cause"]) if facts.get("state") == "failed" else ("waiting", "")


def status(run: Run) -> str:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    failures = []
    for rule, words, done in jobs(run):
        record = Record(run, rule, *words)
        state, cause = ("done", "") if done else _unfinished(record)
        counts[rule][state] += 1
        if state == "failed":
            failures.append(f"\n{rule} failed: {cause}\n  log: {record.log}")
    lines = [f"{'':14}" + "".join(f"{state:>9}" for state in _STATES)]
    lines += [
        f"{rule:14}" + "".join(f"{count[s]:9}" for s in _STATES) for rule, count in counts.items()
    ]
    lines += failures[:_MOST_FAILURES]
    if len(failures) > _MOST_FAILURES:
        lines.append(f"\n… and {len(failures) - _MOST_FAILURES} more.")
    finished = all(count.total() == count["done"] for count in counts.values())
    return "\n".join([*lines, "", where_products_are(run) if finished else _RECOVERY])


def where_products_are(run: Run) -> str:
    ours = [*map(Path, Graph(run).products()), run.report]
    lines = ["The products are in:", *(f"  {path}" for path in ours if path.exists())]
    candidates = [*(run.results / "matrices").glob("*/[a-z]*.fits"), run.validation, run.bandpowers]
    if stale := sorted(path for path in candidates if path.exists() and path not in ours):
        lines += ["Left from an earlier config, and not updated:", *(f"  {path}" for path in stale)]
    for tag, receiver in run.tags["checks"].items():
        if run.check(tag).exists():
            lines += [
                f"Warning, receiver {receiver.name}: {text}"
                for text in Stored(run.check(tag))["warnings"]
            ]
    return "\n".join(lines)


def running(run: Run) -> bool:
    return any(
        not done and Record(run, rule, *words).is_locked() for rule, words, done in jobs(run)
    )

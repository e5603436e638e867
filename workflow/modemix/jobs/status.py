"""What is done, running and failed, and what to do about it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from modemix.jobs.graph import Graph
from modemix.jobs.records import Record
from modemix.jobs.run import Run
from modemix.jobs.store import Stored

_STATES = ("done", "running", "failed", "waiting")
_MOST_FAILURES = 20
_RECOVERY = (
    "The same snakemake command runs only what is missing.\n"
    "If its head process was killed, first run that command once with --unlock. Jobs that are "
    "still running can be left alone: their results are used."
)


def _current(run: Run, product: str, path: Path) -> bool:
    stamp = run.stamp(product)
    return stamp.exists() and path.exists() and path.stat().st_mtime >= stamp.stat().st_mtime


def jobs(run: Run) -> Iterator[tuple[str, tuple[str, ...], bool]]:
    """Each job's rule and wildcards, and whether it is done."""
    config = run.config
    gates = {
        path
        for tag in run.tags[run.maps_folder]
        for path in Graph(run).gates(run.tags[run.maps_folder][tag])
    }
    for rule, folder, path_of in (
        ("cover", "coverage", run.coverage),
        ("check", "checks", run.check),
    ):
        yield from (
            (rule, (tag,), path_of(tag).exists())
            for tag in run.tags[folder]
            if path_of(tag) in gates
        )
    yield "weigh", (), run.shares.exists()
    for batch in run.batches:
        name, whole = batch.name, run.spectra(batch.name).exists()
        observed = {
            (tag, name, modes): whole or run.maps_to_read(one, name, modes).exists()
            for tag, one in run.tags[run.maps_folder].items()
            for modes in batch.mode_groups
        }
        yield "synfast", (name,), all(observed.values()) or run.skies(name).exists()
        yield from (("reobserve", words, done) for words, done in observed.items())
        yield "spectra", (name,), whole
    yield from (
        ("average", (mark, name), run.average(name).exists())
        for name, mark in run.gather_prints.items()
    )
    for kind in config.kinds:
        paths = [run.matrix(pair, kind) for pair in config.pairs]
        yield "matrix", (kind,), all(_current(run, kind, path) for path in paths)
    if config.validation:
        yield "validate", (), _current(run, "validation", run.validation)
    yield from (("leakage", (tag,), run.leakage(tag).exists()) for tag in run.tags["leakage"])
    if config.data and config.data.simulate:
        yield "simulate_data", (), run.simulated_splits.exists()
    if config.data:
        yield "bandpowers", (), _current(run, "bandpowers", run.bandpowers)
    yield "report", (), _current(run, "report", run.report)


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
    ours = [Path(path) for path in [*Graph(run).products(), run.report]]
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

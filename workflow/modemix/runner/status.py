"""What of a run is done, running and failed, and what to do about that."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from modemix.runner.records import Record
from modemix.runner.stage import Stage, jobs_of

_STATES = ("done", "running", "failed", "waiting")
_MOST_FAILURES = 20
_RECOVERY = (
    "The same snakemake command runs only what is missing.\n"
    "If its head process was killed, first run that command once with --unlock. Jobs that are "
    "still running can be left alone: their results are used."
)


def _unfinished(record: Record) -> tuple[str, str]:
    """The state of a job that has no output, and the cause if it failed."""
    details, locked = record.read(), record.is_locked()
    if locked or (locked is None and details.get("state") == "started"):
        return "running", ""
    if details.get("state") == "started":
        job = f" (sacct -j {details['slurm_job']} says which)" if details.get("slurm_job") else ""
        return "failed", f"Killed on {details['host']}: cancelled, or out of time or memory{job}."
    return ("failed", details["cause"]) if details.get("state") == "failed" else ("waiting", "")


def status(stages: Sequence[Stage], ending: Callable[[], str]) -> str:
    """A table of the jobs, and then the `ending` if all are done."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    failures = []
    for stage, words in jobs_of(stages):
        record = Record(stage, *words)
        state, cause = ("done", "") if stage.is_done(*words) else _unfinished(record)
        counts[stage.rule][state] += 1
        if state == "failed":
            failures.append(f"\n{stage.rule} failed: {cause}\n  log: {record.log}")
    lines = [f"{'':18}" + "".join(f"{state:>9}" for state in _STATES)]
    lines += [
        f"{rule:18}" + "".join(f"{count[s]:9}" for s in _STATES) for rule, count in counts.items()
    ]
    lines += failures[:_MOST_FAILURES]
    if len(failures) > _MOST_FAILURES:
        lines.append(f"\n… and {len(failures) - _MOST_FAILURES} more.")
    finished = all(count.total() == count["done"] for count in counts.values())
    return "\n".join([*lines, "", ending() if finished else _RECOVERY])


def running(stages: Sequence[Stage]) -> bool:
    return any(
        not stage.is_done(*words) and Record(stage, *words).is_locked()
        for stage, words in jobs_of(stages)
    )

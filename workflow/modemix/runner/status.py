"""What a run will cost, what of it is done, running and failed, and what to do about that."""

from collections import Counter, defaultdict
from dataclasses import replace

from modemix.planning.budget import AT_A_TIME, Budget, estimate_budget
from modemix.planning.calibrate import calibrate
from modemix.runner.records import Record
from modemix.stages.reference.check import CHECK_MAPS
from modemix.stages.run import Run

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


def status(run: Run) -> str:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    failures = []
    for stage, words in run.jobs():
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
    return "\n".join([*lines, "", where_products_are(run) if finished else _RECOVERY])


def where_products_are(run: Run) -> str:
    ours = [path for stage in run.product_stages for path in stage.files()]
    lines = ["The products are in:", *(f"  {path}" for path in ours if path.exists())]
    if stale := sorted(path for stage in run.product_stages for path in stage.left_over()):
        lines += ["Left from an earlier config, and not updated:", *(f"  {path}" for path in stale)]
    lines += [f"Warning: {text}" for text in run.reference.read()[1]]
    return "\n".join([*lines, *run.first_check.warnings()])


def running(run: Run) -> bool:
    return any(
        not stage.is_done(*words) and Record(stage, *words).is_locked()
        for stage, words in run.jobs()
    )


def budget(run: Run, at_a_time: int = AT_A_TIME) -> Budget:
    """What `modemix plan` prints, from a short calibration on this machine."""
    rates, notes = calibrate(run.plan), []
    if run.config.observer.is_checked:
        if timed := run.first_check.seconds():
            rates = replace(rates, observer_call=timed[0], observer_map=timed[1])
        else:
            notes = ["Your observer's own time is not counted yet: `modemix check` measures it."]
    states = [stage.is_done(*words) for stage, words in run.jobs()]
    found = estimate_budget(
        run.plan,
        run.batches,
        run.sizes,
        rates,
        states,
        at_a_time,
        in_one_step=run.snapshot.in_one_step,
    )
    found = replace(found, advice=notes + found.advice)
    return _with_reference(found, run) if run.config.reference else found


def _with_reference(found: Budget, run: Run) -> Budget:
    draws, check, maps = run.reference_draws, run.reference_check, run.reference_maps
    receivers, seconds = len(run.config.receivers), check.seconds_per_map()
    others = CHECK_MAPS * check.is_tried + check.makes_empty * receivers * draws.splitting.count
    done = 3 * draws.splitting.count * sum(maps.is_done(*job) for job in maps.jobs())
    untimed = maps.is_needed and check.is_tried and not seconds
    note = ["The real pipeline's time is not known yet: `modemix check` measures it."] * untimed
    return replace(
        found,
        reference_maps=draws.maps,
        reference_maps_done=draws.maps if draws.settings.input else done,
        reference_other_maps=others,
        reference_core_hours=seconds and seconds * (draws.maps + others) / 3600,
        advice=note + found.advice,
    )

"""What users are told of a run: its cost before it starts, and where its products are."""

from dataclasses import replace
from pathlib import Path

from modemix.observe.check import CHECK_MAPS
from modemix.planning.budget import AT_A_TIME, Budget, estimate_budget, jobs_of_run
from modemix.planning.calibrate import calibrate
from modemix.planning.cost import Costs, Rates
from modemix.planning.progress import announced
from modemix.report.summary import describe_outcome
from modemix.runner.status import status
from modemix.stages.run import Run

_SHORT_MINUTES = 15


def left_over(run: Run) -> list[Path]:
    """What an earlier config made and this one does not: whole folders, or else single files."""
    ours = [path for stage in run.product_stages if stage.files() for path in stage.patterns()]
    ours = [Path(str(path).replace("{pair}", pair)) for path in ours for pair in run.config.pairs]
    in_use = {run.context.results, *(folder for path in ours for folder in path.parents)}
    found = (path for stage in run.product_stages for path in stage.left_over())
    return sorted({next(p for p in (one, *one.parents) if p.parent in in_use) for one in found})


def where_products_are(run: Run) -> str:
    ours = [path for stage in run.product_stages for path in stage.files()]
    lines = ["The products are in:", *(f"  {path}" for path in ours if path.exists())]
    if stale := left_over(run):
        lines += ["Left from an earlier config, and not updated:", *(f"  {path}" for path in stale)]
    lines += filter(None, [describe_outcome(run.plan.outcome)])
    doubts = *run.plan.shortfall, *run.validate.warnings(), *run.reference.read()[1]
    lines += [f"Warning: {text}" for text in (*run.context.late_warnings, *doubts)]
    return "\n".join([*lines, *run.first_check.warnings()])


def describe_status(run: Run) -> str:
    return status(run.stages, lambda: where_products_are(run))


def _timed(run: Run) -> Rates:
    with announced("Timing this machine"):
        return calibrate(run.plan)


def fit_requests(run: Run, rates: Rates | None = None) -> None:
    """Have requests follow this machine's speed, unless even a slow one's would all be short.

    The timing would not hold the pipeline of a `reference`.
    """
    jobs = jobs_of_run(run.context.costs, run.plan.expected_batches(run.batches))
    if max(cost.request()[1] for _, cost in jobs) > _SHORT_MINUTES and not run.config.reference:
        run.context.timed = rates or _timed(run)


def budget(run: Run, at_a_time: int = AT_A_TIME) -> Budget:
    """What `modemix plan` prints, from a short calibration on this machine."""
    rates, notes, before = _timed(run), [], run.context.timed
    fit_requests(run, rates)
    slow, run.context.timed = run.context.rates, before
    if any(kind.is_checked for kind in run.config.observers):
        if timed := run.first_check.seconds():
            rates = replace(rates, observer_call=timed[0], observer_map=timed[1])
        else:
            notes = ["Your observer's own time is not counted yet: `modemix check` measures it."]
    states = [stage.is_done(*words) for stage, words in run.jobs()]
    found = estimate_budget(
        run.plan,
        run.plan.expected_batches(run.batches),
        run.context.sizes,
        rates,
        states,
        at_a_time,
        in_one_step=run.snapshot.in_one_step,
        slow=slow,
    )
    if run.config.is_adaptive and not run.plan.outcome:
        costs = Costs(run.plan, run.context.sizes, rates, in_one_step=run.snapshot.in_one_step)
        jobs = jobs_of_run(costs, run.batches, rounds=len(run.context.rounds))
        hours = sum(cost.seconds for _, cost in jobs) / 3600
        found = replace(found, known_maps=run.plan.maps_in(run.batches), known_core_hours=hours)
    found = replace(found, advice=notes + found.advice)
    return _with_reference(found, run) if run.config.reference else found


def _with_reference(found: Budget, run: Run) -> Budget:
    draws, check, maps = run.reference_draws, run.reference_check, run.reference_maps
    receivers, seconds = len(run.config.receivers), check.seconds_per_map()
    others = CHECK_MAPS * draws.is_tried + draws.makes_empty * receivers * draws.splitting.count
    done = 3 * draws.splitting.count * sum(maps.is_done(*job) for job in maps.jobs())
    untimed = maps.is_needed and draws.is_tried and not seconds
    note = ["The real pipeline's time is not known yet: `modemix check` measures it."] * untimed
    return replace(
        found,
        reference_maps=draws.maps,
        reference_maps_done=draws.maps if draws.settings.input else done,
        reference_other_maps=others,
        reference_core_hours=seconds and seconds * (draws.maps + others) / 3600,
        advice=note + found.advice,
    )

"""What a whole run will simulate, and the time, memory and disk that it needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from modemix.config import Config
from modemix.errors import InputError
from modemix.planning import cost
from modemix.planning.batches import Batch
from modemix.planning.plan import Plan
from modemix.planning.stage_costs import StageCosts

#: The SLURM profile's `jobs`.
AT_A_TIME = 200
_SHORT_SECONDS, _GOOD_SECONDS, _MANY_JOBS, _FEW_JOBS = 60, 600, 20_000, 200
_GOOD_MB = 4000
_HOURS_PER_YEAR = 8766
_FEWER_PIXELS = "use a smaller mask or coarser pixels"
_FEWER_MULTIPOLES = "lower lmax, or use wider bins and the master estimator"
#: What lowers the memory of a rule's jobs, once a batch is down to one draw.
_CURES = {
    "reobserve": "set jobs: {receivers: one, modes: 1}, or give the observer a region",
    "spectra": f"run fewer bands at a time, or {_FEWER_PIXELS}",
    "matrix": f"leave function and full out of matrices, {_FEWER_MULTIPOLES}",
    "bandpowers": "choose fewer data.spectra, or use wider bins",
    "likelihood": "choose fewer data.spectra, or use wider bins",
    "check": f"set check_observer: false, or {_FEWER_PIXELS}",
    **dict.fromkeys(("refine", "average", "validate", "report"), _FEWER_MULTIPOLES),
}


@dataclass(frozen=True)
class StageBudget:
    """One rule's jobs: their number and time in all, and the most that one needs and asks for."""

    jobs: int
    core_hours: float
    longest_seconds: float
    memory_mb: float
    request_mb: int
    request_minutes: int


@dataclass(frozen=True)
class Budget:
    columns: int
    maps: int
    samples: int
    jobs: int
    jobs_done: int
    core_hours: float
    longest_job_seconds: float
    peak_memory_mb: float
    peak_disk_mb: float
    final_disk_mb: float
    at_a_time: int
    advice: list[str]
    #: With `precision`: the `maps` that are chosen so far. The rest are an estimate.
    known_maps: int | None = None
    #: The real pipeline's maps of the reference's draws. No figure above holds them.
    reference_maps: int = 0
    reference_maps_done: int = 0
    reference_other_maps: int = 0  #: for its first check, and of an empty sky
    reference_core_hours: float | None = None
    stages: dict[str, StageBudget] = field(default_factory=dict)
    known_core_hours: float | None = None  #: of the whole run, if the `known_maps` are enough

    def _of_the(self, name: str) -> str:
        return max(self.stages, key=lambda rule: getattr(self.stages[rule], name))

    def _table(self) -> list[str]:
        heading = f"  {'rule':14}{'jobs':>7}{'core-hours':>12}{'longest':>10}{'memory':>11}"
        return [f"{heading}   SLURM is asked for, at most"] + [
            f"  {rule:14}{one.jobs:7,}{one.core_hours:12,.3f}{one.longest_seconds:8,.0f} s"
            f"{one.memory_mb:8,.0f} MB   {one.request_mb:,} MB and {one.request_minutes:,} min"
            for rule, one in self.stages.items()
        ]

    def _reference(self) -> str:
        others, hours = self.reference_other_maps, self.reference_core_hours
        return (
            f"{self.reference_maps:,} maps from the real pipeline, of which "
            f"{self.reference_maps_done:,} are done"
            + f", and {others} to check it or of an empty sky" * bool(others)
            + (f"; {hours:,.3g} core-hours more" if hours else "")
        )

    def _rest(self) -> str:
        hours = self.known_core_hours
        return (
            f"{self.known_maps:,} of those are the pilot, test skies and any finished rounds. "
            "The rest depend on their errors, and are an estimate"
            + (f". If none are needed: {hours:,.3g} core-hours" if hours else "")
        )

    def describe(self) -> str:
        hours = f"{self.core_hours:,.3g}" if self.core_hours < 100 else f"{self.core_hours:,.0f}"
        years = f" ({self.core_hours / _HOURS_PER_YEAR:.2f} core-years)" * (self.core_hours > 100)
        rows = {
            "columns": f"{self.columns:,}",
            "maps": f"{self.maps:,} to re-observe, over all receivers",
            "precision": self._rest() if self.known_maps else "",
            "samples": f"{self.samples:.2g} in the largest receiver" if self.samples else "",
            "jobs": f"{self.jobs:,}, of which {self.jobs_done:,} are done"
            + ". The table adds those of later rounds" * bool(self.known_maps),
            "core-hours": f"{hours}{years} in all",
            "longest job": f"{self.longest_job_seconds:,.0f} s, of "
            f"{self._of_the('longest_seconds')}",
            "memory": f"{self.peak_memory_mb:,.0f} MB at the peak of the largest job, of "
            f"{self._of_the('memory_mb')}",
            "disk": f"{self.final_disk_mb / 1e3:,.2f} GB at the end; a peak of "
            f"{self.peak_disk_mb / 1e3:,.2f} GB with {self.at_a_time} jobs at a time",
            "reference": self._reference() if self.reference_maps else "",
        }
        lines = [f"  {name:13}{text}" for name, text in rows.items() if text]
        title = "Plan, from a short calibration on this machine:"
        return "\n".join([title, *lines, "", *self._table(), *self.advice])


def _advice(config: Config, count: int, typical: cost.Cost, overhead: float) -> list[str]:
    if count <= _FEW_JOBS or config.jobs.memory:
        return []
    advice, settings = [], config.jobs
    if typical.seconds < _SHORT_SECONDS:
        longer = _GOOD_SECONDS / max(typical.seconds - overhead, 1e-3)
        columns = int(settings.columns * min(longer, _GOOD_MB / typical.memory_mb))
        advice.append(
            f"Warning: a typical re-observation job lasts {typical.seconds:.0f} s, and SLURM takes "
            f"5 s to start one. There, try jobs: {{columns: {max(columns, settings.columns + 1)}, "
            f"realizations: {config.realizations}, modes: 3}}, if memory allows."
        )
    elif overhead > typical.seconds / 3:
        advice.append(
            f"Advice: {overhead / typical.seconds:.0%} of a job goes to its start and pointing, "
            f"which a larger batch shares. Try jobs: {{columns: {2 * settings.columns}}}."
        )
    if count > _MANY_JOBS:
        advice.append(
            f"Warning: {count:,} jobs leave about {3 * count:,} files. Raise the sizes under jobs."
        )
    return advice


def matrices_megabytes(config: Config) -> float:
    """Of all the matrices of single multipoles."""
    return len(config.pairs) * len(set(config.kinds) - {"binned"}) * cost.matrix_megabytes(config)


def jobs_of_run(
    costs: cost.Costs, batches: Sequence[Batch], rounds: int | None = None
) -> list[tuple[str, cost.Cost]]:
    """The rule and the cost of each job, with these batches, and by default the usual `rounds`."""
    own = [job for batch in batches for job in costs.jobs(batch)]
    return own + StageCosts(costs).jobs(costs.plan.expected_sets, rounds)


def require_memory(jobs: Sequence[tuple[str, cost.Cost]], config: Config) -> None:
    """Refuse a run whose largest job passes `jobs.memory`."""
    rule, largest = max(jobs, key=lambda job: job[1].memory_mb)
    if (needed := largest.memory_mb / 1e3) > (most := config.jobs.memory or needed):
        raise InputError(
            f"jobs.memory: a job of the rule {rule} needs about {needed:.1f} GB, and cannot be cut "
            f"to {most:g}. Set memory: {math.ceil(needed)}, or {_CURES.get(rule, _FEWER_PIXELS)}."
        )


def _by_stage(
    jobs: Sequence[tuple[str, cost.Cost]], slow: Sequence[tuple[str, cost.Cost]], most: float | None
) -> dict[str, StageBudget]:
    stages = {}
    for rule in dict.fromkeys(rule for rule, _ in jobs):
        own, asked = ([one for name, one in some if name == rule] for some in (jobs, slow))
        seconds, requests = [one.seconds for one in own], [one.request(most) for one in asked]
        memory, minutes = map(max, zip(*requests, strict=True))
        largest = max(one.memory_mb for one in own)
        stages[rule] = StageBudget(
            len(own), sum(seconds) / 3600, max(seconds), largest, memory, minutes
        )
    return dict(sorted(stages.items(), key=lambda stage: -stage[1].core_hours))


def estimate_budget(
    plan: Plan,
    batches: Sequence[Batch],
    sizes: cost.Sizes,
    rates: cost.Rates,
    states: Sequence[bool] = (),
    at_a_time: int = AT_A_TIME,
    *,
    in_one_step: bool = True,
    slow: cost.Rates | None = None,
) -> Budget:
    """`states` says of each of the workflow's jobs whether it is done. Requests are `slow`."""
    config, costs = plan.config, cost.Costs(plan, sizes, rates, in_one_step=in_one_step)
    by_batch, keep = [costs.jobs(batch) for batch in batches], config.keeps_maps
    jobs = [*chain(*by_batch), *StageCosts(costs).jobs(plan.expected_sets)]
    asking = slow and jobs_of_run(cost.Costs(plan, sizes, slow, in_one_step=in_one_step), batches)
    observing = [one for rule, one in jobs if rule == "reobserve"] or [one for _, one in jobs]
    observing.sort(key=lambda one: one.seconds)

    maps = [
        sum(one.disk_mb for rule, one in own if rule == "reobserve") * (not in_one_step)
        for own in by_batch
    ]
    # What is stored of a column is its mean and deviations, in the averages and again in a matrix.
    columns = len(plan.columns) * len(config.pairs) * 36e-6 * sizes.multipoles
    final = columns * (8 + 6 * (4 if plan.splitting.thin else 16))
    final += sum(one.disk_mb for _, one in jobs) - sum(maps) * (not keep)
    is_whole = "full" in config.kinds or (config.estimator.needs_bins and "interp" in config.kinds)
    final += cost.matrix_megabytes(config) * len(config.pairs) * is_whole
    temporary = [
        (not in_one_step) * cost.skies_megabytes(batch) + (not keep) * megabytes
        for batch, megabytes in zip(batches, maps, strict=True)
    ]
    in_flight = 1 + -(-at_a_time // len(config.receivers))
    thin = min(plan.splitting.thin.values(), default=1)
    return Budget(
        columns=len({label for one in batches if len(one.modes) > 1 for label in one.pieces}),
        maps=plan.maps_in(batches),
        samples=sizes.samples,
        jobs=len(states),
        jobs_done=sum(states),
        core_hours=sum(one.seconds for _, one in jobs) / 3600,
        longest_job_seconds=max(one.seconds for _, one in jobs),
        peak_memory_mb=max(one.memory_mb for _, one in jobs),
        peak_disk_mb=final + sum(sorted(temporary)[-in_flight:]),
        final_disk_mb=final,
        at_a_time=at_a_time,
        advice=_advice(
            config,
            len(states),
            observing[len(observing) // 2],
            rates.start + sizes.samples * rates.merge / thin,
        ),
        stages=_by_stage(jobs, asking or jobs, config.jobs.memory),
    )

"""What a whole run will simulate, and the time, memory and disk that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass

from modemix.config import Config
from modemix.planning import cost
from modemix.planning.batches import Batch
from modemix.planning.plan import Plan

#: The SLURM profile's `jobs`.
AT_A_TIME = 200
_SHORT_SECONDS, _GOOD_SECONDS, _MANY_JOBS, _FEW_JOBS = 60, 600, 20_000, 200
_GOOD_MB = 4000
_HOURS_PER_YEAR = 8766
# Building, validating and drawing a matrix, per megabyte of its file, in units of a job's start.
_STARTS_PER_MEGABYTE = 0.05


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

    def describe(self) -> str:
        hours = f"{self.core_hours:,.3g}" if self.core_hours < 100 else f"{self.core_hours:,.0f}"
        years = f" ({self.core_hours / _HOURS_PER_YEAR:.2f} core-years)" * (self.core_hours > 100)
        rows = {
            "columns": f"{self.columns:,}",
            "maps": f"{self.maps:,} to re-observe, over all receivers",
            "samples": f"{self.samples:.2g} in the largest receiver" if self.samples else "",
            "jobs": f"{self.jobs:,}, of which {self.jobs_done:,} are done",
            "core-hours": f"{hours}{years} in all",
            "longest job": f"{self.longest_job_seconds:,.0f} s",
            "memory": f"{self.peak_memory_mb:,.0f} MB at the peak of the largest job",
            "disk": f"{self.final_disk_mb / 1e3:,.2f} GB at the end; a peak of "
            f"{self.peak_disk_mb / 1e3:,.2f} GB with {self.at_a_time} jobs at a time",
        }
        lines = [f"  {name:13}{text}" for name, text in rows.items() if text]
        return "\n".join(["Plan, from a short calibration on this machine:", *lines, *self.advice])


def _advice(config: Config, count: int, typical: cost.Cost, overhead: float) -> list[str]:
    if count <= _FEW_JOBS:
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


def matrices_megabytes(config: Config, sizes: cost.Sizes) -> float:
    """Of all the ℓ-by-ℓ matrices."""
    count = len(config.pairs) * len(set(config.kinds) - {"binned"})
    return count * cost.matrix_megabytes(sizes, config.input_length)


def estimate_budget(
    plan: Plan,
    batches: Sequence[Batch],
    sizes: cost.Sizes,
    rates: cost.Rates,
    states: Sequence[bool] = (),
    at_a_time: int = AT_A_TIME,
) -> Budget:
    """`states` says of each of the workflow's jobs whether it is done."""
    config = plan.config
    receivers, keep = len(config.receivers), config.keeps_maps
    observing = [
        [cost.reobserve_cost(sizes, rates, batch, modes, keep=keep) for modes in batch.mode_groups]
        for batch in batches
    ]
    every = sorted((job for batch in observing for job in batch), key=lambda job: job.seconds)
    analysing = [cost.spectra_cost(sizes, rates, batch, receivers, keep=keep) for batch in batches]

    matrix = cost.matrix_megabytes(sizes, config.input_length)
    products = matrices_megabytes(config, sizes)
    averages = len(plan.columns) * len(config.pairs) * 36e-6 * sizes.multipoles * (8 + 4 * 16)
    maps = [receivers * sum(job.disk_mb for job in batch) for batch in observing]
    final = products + averages + sum(job.disk_mb for job in analysing) + keep * sum(maps)
    temporary = [
        cost.skies_megabytes(b) + (not keep) * m for b, m in zip(batches, maps, strict=True)
    ]
    in_flight = 1 + -(-at_a_time // receivers)

    reobserving = receivers * sum(job.seconds for job in every)
    passes = receivers * (1 + 3 * bool(config.data and config.data.simulate))
    others = len(states) - receivers * len(every) - len(analysing) + _STARTS_PER_MEGABYTE * products
    seconds = reobserving + sum(job.seconds for job in analysing)
    seconds += others * rates.start + passes * sizes.samples * rates.merge
    return Budget(
        columns=sum(not column.is_test for column in plan.columns),
        maps=receivers * sum(batch.draws * len(batch.modes) for batch in batches),
        samples=sizes.samples,
        jobs=len(states),
        jobs_done=sum(states),
        core_hours=seconds / 3600,
        longest_job_seconds=max(job.seconds for job in every + analysing),
        peak_memory_mb=max(
            *(job.memory_mb for job in every + analysing),
            rates.base_mb + 4 * matrix * bool(products),
        ),
        peak_disk_mb=final + sum(sorted(temporary)[-in_flight:]),
        final_disk_mb=final,
        at_a_time=at_a_time,
        advice=_advice(
            config, len(states), every[len(every) // 2], rates.start + sizes.samples * rates.merge
        ),
    )

"""What a whole run will simulate, and the time, memory and disk that it needs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from modemix.config import Config
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.planning import cost
from modemix.planning.batches import Batch
from modemix.planning.plan import Plan

#: The SLURM profile's `jobs`.
AT_A_TIME = 200
_SHORT_SECONDS, _GOOD_SECONDS, _MANY_JOBS, _FEW_JOBS = 60, 600, 20_000, 200
_GOOD_MB = 4000
_HOURS_PER_YEAR = 8766
_ROUNDS = 4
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
    #: With `precision`: the `maps` that are chosen so far. The rest are an estimate.
    known_maps: int | None = None
    #: The real pipeline's maps of the reference's draws. No figure above holds them.
    reference_maps: int = 0
    reference_maps_done: int = 0
    reference_other_maps: int = 0  #: for its first check, and of an empty sky
    reference_core_hours: float | None = None

    def _reference(self) -> str:
        others, hours = self.reference_other_maps, self.reference_core_hours
        return (
            f"{self.reference_maps:,} maps from the real pipeline, of which "
            f"{self.reference_maps_done:,} are done"
            + f", and {others} to check it or of an empty sky" * bool(others)
            + (f"; {hours:,.3g} core-hours more" if hours else "")
        )

    def _rest(self) -> str:
        return (
            f"{self.known_maps:,} of those are the pilot, test skies and any finished rounds. "
            "The rest depend on their errors, and are an estimate"
        )

    def describe(self) -> str:
        hours = f"{self.core_hours:,.3g}" if self.core_hours < 100 else f"{self.core_hours:,.0f}"
        years = f" ({self.core_hours / _HOURS_PER_YEAR:.2f} core-years)" * (self.core_hours > 100)
        rows = {
            "columns": f"{self.columns:,}",
            "maps": f"{self.maps:,} to re-observe, over all receivers",
            "precision": self._rest() if self.known_maps else "",
            "samples": f"{self.samples:.2g} in the largest receiver" if self.samples else "",
            "jobs": f"{self.jobs:,}, of which {self.jobs_done:,} are done",
            "core-hours": f"{hours}{years} in all",
            "longest job": f"{self.longest_job_seconds:,.0f} s",
            "memory": f"{self.peak_memory_mb:,.0f} MB at the peak of the largest job",
            "disk": f"{self.final_disk_mb / 1e3:,.2f} GB at the end; a peak of "
            f"{self.peak_disk_mb / 1e3:,.2f} GB with {self.at_a_time} jobs at a time",
            "reference": self._reference() if self.reference_maps else "",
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
    *,
    in_one_step: bool = True,
) -> Budget:
    """`states` says of each of the workflow's jobs whether it is done."""
    config, costs, parts = plan.config, cost.Costs(plan, sizes, rates), plan.splitting.count
    receivers, keep = len(config.receivers), config.keeps_maps
    if in_one_step:
        observing, analysing = [[costs.one_step(batch)] for batch in batches], []
        maps, sums = [0.0] * len(batches), [job.disk_mb for (job,) in observing]
    else:
        bands = Counter(one.band for one in config.receivers).items()
        observing = [
            [
                job
                for modes in batch.mode_groups
                for band, count in bands
                for job in [costs.reobserve(batch, modes, band)] * count
            ]
            for batch in batches
        ]
        analysing = [costs.spectra(batch) for batch in batches]
        maps = [sum(job.disk_mb for job in jobs) for jobs in observing]
        sums = [job.disk_mb for job in analysing]
    every = sorted((job for jobs in observing for job in jobs), key=lambda job: job.seconds)
    controls = [costs.mask_alone(one) for one in batches if plan.is_controlled(one)]
    analysing += controls
    analysing += [costs.refine(len(plan.columns))] * _ROUNDS * config.is_adaptive

    matrix = cost.matrix_megabytes(sizes, config.input_length)
    products = matrices_megabytes(config, sizes)
    # What is stored of a column is its mean and deviations, in the averages and again in a matrix.
    columns = len(plan.columns) * len(config.pairs) * 36e-6 * sizes.multipoles
    final = columns * (8 + 6 * (4 if plan.splitting.thin else 16)) + keep * sum(maps)
    final += sum(sums) + sum(job.disk_mb for job in controls)
    final += matrix * len(config.pairs) * ("full" in config.kinds)
    temporary = [
        (not in_one_step) * cost.skies_megabytes(batch) + (not keep) * megabytes
        for batch, megabytes in zip(batches, maps, strict=True)
    ]
    in_flight = 1 + -(-at_a_time // receivers)

    # Passes over the pointing: for the coverage, simulated data and a template.
    data, thin = config.data, min(plan.splitting.thin.values(), default=1)
    passes = (
        (parts == 1)
        + 3 * bool(data and data.simulate) * min(1, SPLITS / thin)
        + bool(data and data.template)
    )
    others = max(0, len(states) - len(every) - len(analysing)) + _STARTS_PER_MEGABYTE * products
    seconds = sum(job.seconds for job in every + analysing) + others * rates.start
    seconds += receivers * passes * sizes.samples * rates.merge
    return Budget(
        columns=len({label for one in batches if len(one.modes) > 1 for label in one.pieces}),
        maps=plan.maps_in(batches),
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
            config,
            len(states),
            every[len(every) // 2],
            rates.start + sizes.samples * rates.merge / thin,
        ),
    )

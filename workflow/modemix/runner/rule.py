"""A stage as its Snakemake rule uses it.

A rule spells out the files that it reads and writes, so that its reader sees them. Each must be
the `path` of a stage, and a rule must read all that its stage does, so the two cannot drift apart.
"""

import shlex
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from modemix.planning.batches import Batch
from modemix.planning.cost import THREAD_MB, TILE, Cost
from modemix.runner.stage import Inputs, Stage, Wildcards

#: The share of each core's speed that a job on several cores counts on.
_EFFICIENCY = 0.5


def _count_ranks(resource: Callable[[str], Any]) -> tuple[int, int]:
    """A job's MPI ranks in all, and on one node, from the resources that SLURM's plugin reads."""
    if not resource("mpi"):
        return 1, 1
    nodes, on_a_node = int(resource("nodes") or 1), int(resource("tasks_per_node") or 0)
    ranks = int(resource("tasks") or nodes * on_a_node or 1)
    return ranks, on_a_node or -(-ranks // nodes)


class Rule:
    """`snakemake` is the Snakefile's `workflow`."""

    def __init__(self, stage: Stage, every: Iterable[Stage], snakemake: Any) -> None:
        self._stage, self._snakemake, self._sources = stage, snakemake, set[Stage]()
        self._by_path = {one.path: one for one in every}
        # Snakemake asks for each of a job's inputs and resources by itself.
        self._inputs, self._cost = lru_cache(1)(self._checked_inputs), lru_cache(1)(stage.cost)
        self.log = stage.log(*(f"{{{name}}}" for name in stage.wildcards))

    def _words(self, wildcards: Any) -> Wildcards:
        return tuple(getattr(wildcards, name) for name in self._stage.wildcards)

    def _checked_inputs(self, rounds: int, *words: str) -> Inputs:
        """They change with the number of `rounds` that are known."""
        inputs = self._stage.inputs(*words)
        if unread := [source.path for source in inputs if source not in self._sources]:
            raise RuntimeError(f"the rule {self._stage.rule} must also read {unread}")
        return inputs

    def _paths(self, source: Stage, wildcards: Any) -> list[Path]:
        return self._inputs(len(self._stage.context.rounds), *self._words(wildcards))[source]

    def reads(self, path: str) -> Callable[[Any], list[str]]:
        """An input function: those files of this form that a job needs. There may be none."""
        source = self._by_path[path]
        self._sources.add(source)
        return lambda wildcards: [*map(str, self._paths(source, wildcards))]

    def waits_for(self, path: str, checkpoints: Any) -> Callable[[Any], list[str]]:
        """As `reads`, for a checkpoint: until its file exists, the other inputs are not known."""
        files, source = self.reads(path), self._by_path[path]

        def made(wildcards: Any) -> list[str]:
            for file in map(Path, found := files(wildcards)):
                if not file.exists():
                    getattr(checkpoints, source.rule).get(**{source.wildcards[0]: file.stem})
            return found

        return made

    def writes(self, path: str) -> list[str]:
        """The outputs, in the results folder and with the stage's fingerprint filled in."""
        if path != self._stage.path:
            raise RuntimeError(f"the rule {self._stage.rule} writes {self._stage.path}")
        return [*map(str, self._stage.patterns())]

    @property
    def resources(self) -> dict[str, Callable[..., int]]:
        """The `mem_mb` and `runtime` that a job asks for. A retry asks for more of both."""
        return self._requests(lambda wildcards, job: self._cost(*self._words(wildcards)))

    @property
    def shared_resources(self) -> dict[str, Callable[..., int]]:
        """The `resources` of a `reobserve` job, which threads and MPI ranks may share."""
        return self._requests(self._shared_cost)

    def _shared_cost(self, wildcards: Any, job: dict[str, Any]) -> Cost:
        """The memory of a node, and the time on the clock."""
        context, cost = self._stage.context, self._cost(*self._words(wildcards))
        if not all(kind.uses_ranks for kind in context.config.observers):
            return cost
        # Snakemake does not show one resource's function the job's other resources.
        given = self._snakemake.get_rule(self._stage.rule).resources
        ranks, on_a_node = _count_ranks(
            lambda name: given.get(name).evaluate(wildcards, **job).value
        )
        threads, batch = job["threads"], Batch.named(wildcards.batch)
        maps = batch.draws * len(wildcards.get("modes") or batch.modes)
        busy_threads = 1 if context.sizes.stepwise else min(threads, -(-maps // TILE))
        serial = min(
            cost.seconds, context.rates.start + context.rates.transfer * 1e6 * cost.disk_mb
        )
        if context.snapshot.in_one_step:
            serial = min(cost.seconds, context.costs.spectra(batch).seconds)
        seconds = serial + (cost.seconds - serial) / max(1, _EFFICIENCY * ranks * busy_threads)
        memory = on_a_node * (cost.memory_mb + THREAD_MB * (threads - context.config.jobs.threads))
        return replace(cost, seconds=seconds, memory_mb=memory)

    def _requests(
        self, cost_of: Callable[[Any, dict[str, Any]], Cost]
    ) -> dict[str, Callable[..., int]]:
        def mem_mb(wildcards: Any, **job: Any) -> int:
            one = self._cost(*self._words(wildcards))
            asked = one.request(self._stage.config.jobs.memory)[0]
            return int(job["attempt"] * asked * cost_of(wildcards, job).memory_mb / one.memory_mb)

        def runtime(wildcards: Any, **job: Any) -> int:
            minutes = cost_of(wildcards, job).request()[1]
            # Some clusters refuse short jobs, so the profile's default is the least to ask for.
            default = self._snakemake.resource_settings._parsed_default_resources.get("runtime")
            return max(job["attempt"] * minutes, default.evaluate(wildcards, **job).value or 0)

        return {"mem_mb": mem_mb, "runtime": runtime}

    def settings(self, wildcards: Any) -> str:
        """A product's fingerprint. As a `params`, it has Snakemake rerun the job on a change.

        Snakemake's record of the old one stays behind when a results folder is copied. So a
        product without its stamp is also marked as out of date.
        """
        stage: Any = self._stage
        words = self._words(wildcards)
        product, output = stage.product(*words), stage.output(*words)
        if output.exists() and not stage.stamp.output(product).exists():
            self._snakemake.dag.forcefiles.add(str(output))
        return str(stage.fingerprints[product])

    @staticmethod
    def ranks(wildcards: Any, resources: Any) -> int:
        """How many MPI ranks share a job."""
        return _count_ranks(resources.get)[0]

    @staticmethod
    def launcher(wildcards: Any, threads: int, resources: Any) -> str:
        """The words before the command of a job that may run under MPI."""
        if not resources.get("mpi"):
            return ""
        program, *options = shlex.split(resources.mpi)
        if Path(program).name == "srun":
            # Snakemake hides the allocation's shape from srun. A user's own option comes later,
            # and so wins.
            cpus = resources.get("cpus_per_task") or threads
            options = [f"--cpus-per-task={cpus}"] * (cpus > 1) + options
        return shlex.join([program, *options, "-n", str(Rule.ranks(wildcards, resources))])

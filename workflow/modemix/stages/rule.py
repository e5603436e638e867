"""A stage as its Snakemake rule uses it.

A rule spells out the files that it reads and writes, so that its reader sees them. Each must be
the `path` of a stage, and a rule must read all that its stage does, so the two cannot drift apart.
"""

import shlex
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from modemix.stages.stage import Inputs, Stage, Words

_MARGIN, _LEAST_MINUTES = 1.25, 10


class Rule:
    def __init__(self, stage: Stage) -> None:
        self._stage, self._sources = stage, set[Stage]()
        self._by_path = {one.path: one for one in stage.run.by_rule.values()}
        # Snakemake asks for each of a job's inputs and resources by itself.
        self._inputs, self._cost = lru_cache(1)(self._checked_inputs), lru_cache(1)(stage.cost)
        self.log = stage.log(*(f"{{{name}}}" for name in stage.wildcards))

    def _words(self, wildcards: Any) -> Words:
        return tuple(getattr(wildcards, name) for name in self._stage.wildcards)

    def _checked_inputs(self, *words: str) -> Inputs:
        inputs = self._stage.inputs(*words)
        if unread := [source.path for source in inputs if source not in self._sources]:
            raise RuntimeError(f"the rule {self._stage.rule} must also read {unread}")
        return inputs

    def reads(self, path: str) -> Callable[[Any], list[str]]:
        """An input function: those files of this form that a job needs. There may be none."""
        source = self._by_path[path]
        self._sources.add(source)
        return lambda wildcards: [*map(str, self._inputs(*self._words(wildcards))[source])]

    def writes(self, path: str) -> list[str]:
        """The outputs, in the results folder and with the stage's fingerprint filled in."""
        if path != self._stage.path:
            raise RuntimeError(f"the rule {self._stage.rule} writes {self._stage.path}")
        return [*map(str, self._stage.patterns())]

    @property
    def resources(self) -> dict[str, Callable[..., int]]:
        """The `mem_mb` and `runtime` that a job asks for. A retry asks for more of both."""

        def mem_mb(wildcards: Any, attempt: int) -> int:
            return int(_MARGIN * attempt * self._cost(*self._words(wildcards)).memory_mb)

        def runtime(wildcards: Any, attempt: int) -> int:
            minutes = int(self._cost(*self._words(wildcards)).seconds / 60)
            return attempt * (_LEAST_MINUTES + minutes)

        return {"mem_mb": mem_mb, "runtime": runtime}

    def settings(self, wildcards: Any) -> str:
        """A product's fingerprint. As a `params`, it has Snakemake rerun the job on a change."""
        stage: Any = self._stage
        return str(stage.fingerprints[stage.product(*self._words(wildcards))])

    @staticmethod
    def ranks(wildcards: Any, resources: Any) -> int:
        """How many MPI ranks share a job."""
        return int(resources.get("tasks") or 1) if resources.get("mpi") else 1

    @staticmethod
    def launcher(wildcards: Any, resources: Any) -> str:
        """The words before the command of a job that may run under MPI."""
        if not resources.get("mpi"):
            return ""
        ranks = Rule.ranks(wildcards, resources)
        return shlex.join([*shlex.split(resources.mpi), "-n", str(ranks)])

"""The memory and time that each job asks a scheduler for. A retry asks for more of both."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from modemix.planning import cost
from modemix.planning.batches import Batch
from modemix.stages.run import Run
from modemix.stages.store import Stored

_MARGIN, _LEAST_MINUTES = 1.25, 10
# For a user's observer that has not been timed yet.
_UNTIMED = 60.0, 2.0


def observer_seconds(run: Run) -> tuple[float, float] | None:
    """The slowest receiver's time per call and per map, once the first check has measured it."""
    found = [
        Stored(path)["seconds"] for path in map(run.check, run.tags["checks"]) if path.exists()
    ]
    return tuple(np.max(found, axis=0).tolist()) if found else None


class Resources:
    def __init__(self, run: Run, sizes: cost.Sizes) -> None:
        self.run, self.sizes = run, sizes

    def __call__(self, rule: str) -> dict[str, Callable[..., int]]:
        """The `mem_mb` and `runtime` of a rule."""

        def mem_mb(wildcards: Any, attempt: int) -> int:
            return int(_MARGIN * attempt * self._cost(rule, wildcards).memory_mb)

        def runtime(wildcards: Any, attempt: int) -> int:
            return attempt * (_LEAST_MINUTES + int(self._cost(rule, wildcards).seconds / 60))

        return {"mem_mb": mem_mb, "runtime": runtime}

    @cached_property
    def _rates(self) -> cost.Rates:
        if self.run.config.observer.kind in ("timestream", "identity"):
            return cost.Rates()
        call, per_map = observer_seconds(self.run) or _UNTIMED
        return cost.Rates(observer_call=3 * call, observer_map=3 * per_map)

    def _cost(self, rule: str, wildcards: Any) -> cost.Cost:
        config, sizes, rates = self.run.config, self.sizes, self._rates
        receivers, keep = len(config.receivers), config.keeps_maps
        if rule == "reobserve":
            maps = Batch.named(wildcards.batch).draws * len(wildcards.modes)
            return cost.observing_cost(sizes, rates, maps, keep=keep)
        if rule == "spectra":
            found = cost.spectra_cost(
                sizes, rates, Batch.named(wildcards.batch), receivers, keep=keep
            )
            # A user's PolSpice transforms the whole sphere, once for each pair of maps.
            return cost.Cost(
                found.seconds * (100 if config.estimator.kind == "spice" else 1), found.memory_mb, 0
            )
        whole_maps = rates.base_mb + 200e-6 * sizes.sphere
        if rule in ("cover", "leakage", "check", "simulate_data"):
            passes = {"check": 10, "simulate_data": 2 * receivers}.get(rule, 1)
            one = cost.observing_cost(sizes, rates, 2, keep=False)
            return cost.Cost(
                passes * one.seconds, whole_maps + one.memory_mb + 3e-3 * sizes.mask, 0
            )
        if rule in ("synfast", "weigh", "average"):
            return cost.Cost(rates.start + len(self.run.batches), whole_maps + 500, 0)
        # Building a matrix holds its deviations in float32, twice over for the full one.
        matrix = cost.matrix_megabytes(sizes, config.input_length)
        return cost.Cost(matrix, whole_maps + (9 if "full" in config.kinds else 7) * matrix, 0)

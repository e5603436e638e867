"""The rule `reference_check`: try the real pipeline once, and make its maps of an empty sky."""

import numpy as np

from modemix.config import parts
from modemix.observe.check import CHECK_MAPS
from modemix.planning.cost import Cost
from modemix.runner.kept_maps import KeptMaps
from modemix.runner.stage import ReceiverStage, Wildcards
from modemix.runner.store import Stored, write_arrays

# What a job allows for one map of a pipeline that has not been timed.
_UNTIMED_SECONDS = 1800


class ReferenceCheckStage(ReceiverStage):
    rule = "reference_check"
    path = "work/reference_checks/{receiver}/check.npz"

    def is_needed(self, receiver: parts.Receiver) -> bool:
        draws = self.config.reference and self.context.reference_draws
        return bool(draws and draws.checked_receivers)

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        return self.context.fingerprints.real_pipeline(receiver)

    def jobs(self) -> list[Wildcards]:
        checked = self.context.reference_draws.checked_receivers if self.config.reference else []
        return [(self.tags.of(receiver),) for receiver in checked]

    def seconds_per_map(self) -> float | None:
        """Of the real pipeline, called on one map, once that has been measured."""
        path = self.file(self.config.receivers[0])
        return (
            float(Stored(path)["seconds"].sum())
            if path.exists() and "seconds" in Stored(path)
            else None
        )

    def cost_of_maps(self, count: int) -> Cost:
        own = self.context.stage_costs.passes(count)
        if self.context.reference_draws.real.config.observer.built_in:
            return own
        each = 3 * timed if (timed := self.seconds_per_map()) else _UNTIMED_SECONDS
        return Cost(self.context.rates.start + count * each, own.memory_mb, 0)

    def cost(self, *words: str) -> Cost:
        draws = self.context.reference_draws
        return self.cost_of_maps(CHECK_MAPS + draws.makes_empty * draws.splitting.count)

    def work(self, *words: str) -> None:
        output, arrays = self.output(*words), {}
        kept = KeptMaps(output.parent)
        try:
            checkup = self.context.reference_draws.first_check(self.tags[words[0]], kept.of)
        finally:
            # A pipeline that has failed the check is asked again once it is mended.
            if len(kept.seconds) == CHECK_MAPS:
                kept.remove()
        if checkup:
            seconds = np.array([0, np.mean(kept.seconds)])
            arrays = {"seconds": seconds, "warnings": np.array(checkup.problems, dtype=str)}
        write_arrays(output, arrays.items())

    def problems(self) -> list[str]:
        path = self.file(self.config.receivers[0])
        if not (path.exists() and "warnings" in Stored(path)):
            return []
        return [*map(str, Stored(path)["warnings"])]

"""The rule `reference_check`: try the real pipeline once, and make its maps of an empty sky."""

import logging

import numpy as np

from modemix.config import parts
from modemix.experiment.reference import as_reference
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import ReceiverStage, Wildcards
from modemix.runner.store import Stored, write_arrays

log = logging.getLogger("modemix")
CHECK_MAPS = 8
# What a job allows for one map of a pipeline that has not been timed.
_UNTIMED_SECONDS = 1800


class ReferenceCheckStage(ReceiverStage):
    """Only the first receiver is tried, since each map may take hours."""

    rule = "reference_check"
    path = "work/reference_checks/{receiver}/check.npz"

    @property
    def is_tried(self) -> bool:
        reference = self.config.reference
        return bool(reference and self.config.check_observer and reference.pipeline.is_checked)

    @property
    def makes_empty(self) -> bool:
        kind = self.config.reference and self.config.reference.pipeline
        return bool(kind and kind.subtracts_empty and not kind.reads_exports)

    @property
    def is_needed(self) -> bool:
        return self.is_tried or self.makes_empty

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        """It is also that of the real pipeline for this receiver."""
        if not (reference := self.config.reference):
            return "unused"
        kind, files = (
            reference.pipeline,
            self.run.snapshot.contents.get(f"reference:{receiver.name}"),
        )
        return fingerprint(
            self.version, self.config.grid, receiver.name, files, *kind.dependencies()
        )

    def jobs(self) -> list[Wildcards]:
        return [*super().jobs()][: None if self.makes_empty else 1]

    def seconds_per_map(self) -> float | None:
        """Of the real pipeline, called on one map, once that has been measured."""
        path = self.file(self.config.receivers[0])
        return (
            float(Stored(path)["seconds"].sum())
            if path.exists() and "seconds" in Stored(path)
            else None
        )

    def cost_of_maps(self, count: int) -> Cost:
        own = self._cost_of_passes(count)
        if self.run.reference_draws.real.config.observer.built_in:
            return own
        each = 3 * timed if (timed := self.seconds_per_map()) else _UNTIMED_SECONDS
        return Cost(self.run.rates.start + count * each, own.memory_mb, 0)

    def cost(self, *words: str) -> Cost:
        return self.cost_of_maps(
            CHECK_MAPS + self.makes_empty * self.run.reference_draws.splitting.count
        )

    def work(self, *words: str) -> None:
        receiver, real, arrays = self.tags[words[0]], self.run.reference_draws.real, []
        with as_reference():
            if self.is_tried and receiver == self.config.receivers[0]:
                checkup = real.check(receiver)
                log.info("The reference, for receiver %s:\n%s", receiver.name, checkup.describe())
                checkup.require_passed(receiver.name)
                arrays.append(
                    ("seconds", np.array([checkup.seconds_per_call, checkup.seconds_per_map]))
                )
                arrays.append(("warnings", np.array(checkup.problems, dtype=str)))
            real.make_empty_maps(receiver)
        write_arrays(self.output(*words), arrays)

    def warnings(self) -> list[str]:
        path = self.file(self.config.receivers[0])
        if not (path.exists() and "warnings" in Stored(path)):
            return []
        return [f"reference.observer: {text}" for text in Stored(path)["warnings"]]

"""The rule `cover`: find which pixels one receiver sees, and at which polarization angles."""

from modemix.config import parts
from modemix.observe.coverage import Coverage
from modemix.runner.stage import ReceiverStage
from modemix.runner.store import Stored, write_arrays


class CoverageStage(ReceiverStage):
    rule = "cover"
    path = "work/coverage/{receiver}/coverage.npz"

    def is_needed(self, receiver: parts.Receiver) -> bool:
        return self.config.observer_of(receiver).has_coverage and self.plan.splitting.count == 1

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        return self.context.fingerprints.coverage(receiver)

    def work(self, *words: str) -> None:
        coverage = self.experiment.coverage(self.tags[words[0]])
        write_arrays(self.output(*words), vars(coverage).items())

    def read(self, receiver: parts.Receiver) -> Coverage | None:
        """None for an observer that has no coverage."""
        if not self.is_needed(receiver):
            return None
        stored = Stored(self.file(receiver))
        return Coverage(stored["pixels"], stored["normal"])

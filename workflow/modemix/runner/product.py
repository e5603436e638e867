"""The stages that make the files which users read."""

import re
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from modemix.runner.stage import Inputs, Stage, Wildcards
from modemix.runner.stamp import StampStage


@dataclass(eq=False)
class ProductStage(Stage):
    """A stage whose files users read. They keep their names, so a stamp marks their settings."""

    stamp: StampStage

    def __post_init__(self) -> None:
        super().__post_init__()
        self.stamp.sources.append(lambda: self.fingerprints)

    @property
    @abstractmethod
    def fingerprints(self) -> dict[str, str]:
        """Of each product that this config makes, by its name."""

    def product(self, *words: str) -> str:
        """The name of a job's product."""
        return words[0] if words else next(iter(self.fingerprints), "")

    def files(self) -> list[Path]:
        """The main files of this config."""
        return [self.output(*words) for words in self.jobs()]

    def left_over(self) -> list[Path]:
        """Files of this stage that an earlier config made, and that this one does not."""
        found = self.context.results.glob(re.sub(r"\{\w+\}", "[!.]*", self.path))
        return sorted(set(found) - set(self.files()))

    def jobs(self) -> Iterable[Wildcards]:
        return [(name,) if self.wildcards else () for name in self.fingerprints]

    def is_done(self, *words: str) -> bool:
        output, stamp = self.output(*words), self.stamp.output(self.product(*words))
        exist = stamp.exists() and output.exists()
        return exist and output.stat().st_mtime >= stamp.stat().st_mtime

    def folders(self) -> list[Path]:
        return []

    def intermediates(self) -> Iterable[Path]:
        return []

    def _stamp(self, *words: str) -> Inputs:
        return {self.stamp: [self.stamp.output(self.product(*words))]}

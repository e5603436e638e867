"""The rule `mask`: make a large mask, its a_ℓm and its kernels, once for all the other jobs."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from modemix.planning.preflight import late_warnings
from modemix.runner.kept_mask import MASK_PATH, write_mask
from modemix.runner.stage import Stage, Wildcards


class MaskStage(Stage):
    rule = "mask"
    path = MASK_PATH

    @cached_property
    def fingerprint(self) -> str:
        return self.context.fingerprints.prepared_mask

    def jobs(self) -> Iterable[Wildcards]:
        return [()] * self.experiment.has_large_mask

    def files(self) -> list[Path]:
        return [*self.intermediates()]

    def work(self, *words: str) -> None:
        warnings = np.array(late_warnings(self.experiment), dtype=str)
        write_mask(self.output(), self.experiment.worth_keeping() | {"warnings": warnings})

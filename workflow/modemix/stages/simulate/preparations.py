"""The stages that must be done before a receiver observes anything."""

from dataclasses import dataclass
from functools import lru_cache

from modemix.config import parts
from modemix.experiment.observing import Prepared
from modemix.runner.stage import Inputs
from modemix.stages.simulate.coadd_weights import CoaddWeightsStage
from modemix.stages.simulate.coverage import CoverageStage
from modemix.stages.simulate.first_check import FirstCheckStage
from modemix.stages.simulate.mask import MaskStage

_HELD_WEIGHT_BYTES = 2**28


@dataclass(frozen=True)
class Preparations:
    coverage: CoverageStage
    first_check: FirstCheckStage
    coadd_weights: CoaddWeightsStage
    mask: MaskStage

    def inputs(self, *receivers: parts.Receiver) -> Inputs:
        return {
            self.mask: self.mask.files(),
            self.coadd_weights: self.coadd_weights.files(),
            self.coverage: self.coverage.files(*receivers),
            self.first_check: self.first_check.files(*receivers),
        }

    def read(self) -> Prepared:
        """The weights of many receivers on a large mask are read anew each time, and not held."""
        held = _HELD_WEIGHT_BYTES // (36 * len(self.mask.experiment.pixels))
        return Prepared(self.coverage.read, lru_cache(max(1, held))(self.coadd_weights.read))

"""The rule `weigh`: each receiver's weight in its band's map, for each pixel of the mask."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from modemix.config import parts
from modemix.runner.stage import Inputs, Stage, Tags, Wildcards, still_needed
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array
from modemix.stages.simulate.coverage import CoverageStage
from modemix.stages.simulate.mask import MaskStage


@dataclass(eq=False)
class CoaddWeightsStage(Stage):
    coverage: CoverageStage
    mask: MaskStage

    rule = "weigh"
    path = "work/shares/{fingerprint}/shares.npz"

    @cached_property
    def fingerprint(self) -> str:
        return self.context.fingerprints.band_maps

    @cached_property
    def _tags(self) -> Tags:
        return Tags(self.config.receivers, self.context.fingerprints.maps)

    def jobs(self) -> Iterable[Wildcards]:
        """Parts of the data are weighted as they are co-added."""
        return [()] if self.plan.splitting.count == 1 else []

    def files(self) -> list[Path]:
        return [*self.intermediates()]

    def inputs(self, *words: str) -> Inputs:
        coverages = self.coverage.files(*self.config.receivers)
        return still_needed({self.coverage: coverages, self.mask: self.mask.files()}, self.output())

    def work(self, *words: str) -> None:
        weights = self.experiment.coadd_weights(self.coverage.read)
        write_arrays(self.output(), ((self._tags.of(one), each) for one, each in weights.items()))

    def read(self, receiver: parts.Receiver) -> Array:
        return Stored(self.output())[self._tags.of(receiver)]

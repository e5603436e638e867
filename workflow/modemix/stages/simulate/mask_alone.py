"""The rule `mask_alone`: the spectra of a batch's skies with no re-observation, as a control."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.stages.simulate.mask import MaskStage
from modemix.stages.simulate.sums_file import sums_arrays


@dataclass(eq=False)
class MaskAloneStage(Stage):
    mask: MaskStage

    rule = "mask_alone"
    path = "work/controls/{fingerprint}/{batch}.npz"
    wildcards = ("batch",)

    @cached_property
    def fingerprint(self) -> str:
        config = self.config
        beams = [self.plan.beam_dependencies(one) for one in config.receivers]
        kind = config.estimator
        estimator = kind.control_dependencies() or (
            kind.acts_on_maps and self.context.fingerprints.estimator
        )
        mask, skies = self.context.fingerprints.mask, self.context.fingerprints.skies
        analysis = config.output_lmax, estimator, *kind.grid_dependencies(config.grid)
        return fingerprint(self.version, skies, beams, mask, *analysis)

    def jobs(self) -> Iterable[Wildcards]:
        return [(batch.name,) for batch in self.context.batches if self.plan.is_controlled(batch)]

    def inputs(self, *words: str) -> Inputs:
        return still_needed({self.mask: self.mask.files()}, self.output(*words))

    def cost(self, *words: str) -> Cost:
        return self.context.costs.mask_alone(Batch.named(words[0]))

    def work(self, *words: str) -> None:
        pieces, plan = Batch.named(words[0]).pieces.items(), self.plan
        found = ((label, sums) for label, piece in pieces for sums in plan.through_mask(piece))
        self._write(sums_arrays(found), *words)

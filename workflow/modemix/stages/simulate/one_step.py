"""The rule `reobserve` with `jobs: {receivers: all}`: skies to spectra, with no map on disk."""

from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.runner.stage import Inputs, still_needed
from modemix.stages.simulate.spectra import SpectraStage
from modemix.stages.simulate.sums_file import sums_arrays


class OneStepStage(SpectraStage):
    """It writes what `synfast`, `reobserve` and `spectra` together would."""

    rule = "reobserve"

    def inputs(self, *words: str) -> Inputs:
        preparations = self.preparations.inputs(*self.config.receivers)
        return still_needed(preparations, self.output(*words))

    def cost(self, *words: str) -> Cost:
        return self.context.costs.one_step(Batch.named(words[0]))

    def work(self, *words: str) -> None:
        batch = Batch.named(words[0])
        observing = self._observing(batch.draws * len(batch.modes), self.preparations.read())
        self._write(sums_arrays(self.plan.spectra(batch, observing)), *words)

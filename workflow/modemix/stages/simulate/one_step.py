"""The rule `reobserve` with `jobs: {receivers: all}`: skies to spectra, with no map on disk."""

from collections.abc import Iterator
from functools import cache

from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.runner.stage import Inputs, still_needed
from modemix.stages.simulate.spectra import SpectraStage, sums_arrays
from modemix.transfer.columns.simulate import steps
from modemix.transfer.columns.sums import Sums


class OneStepStage(SpectraStage):
    """It writes what `synfast`, `reobserve` and `spectra` together would."""

    rule = "reobserve"

    def inputs(self, *words: str) -> Inputs:
        preparations = self.run.reobserve.preparations(*self.config.receivers)
        return still_needed(preparations, self.output(*words))

    def cost(self, *words: str) -> Cost:
        return self.run.costs.one_step(Batch.named(words[0]))

    def work(self, *words: str) -> None:
        run, batch = self.run, Batch.named(words[0])
        observing = self._observing(batch.draws * len(batch.modes))
        known = run.coverage.read, cache(run.coadd_weights.read)

        def each_step() -> Iterator[tuple[str, Sums]]:
            for step in steps(list(batch.pieces.values())):
                draws = list(run.plan.draws(step.pieces))
                yield from observing.spectra(step, draws, batch.mode_groups, *known)

        self._write(sums_arrays(each_step()), *words)

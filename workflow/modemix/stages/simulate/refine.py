"""The rule `refine`: judge a round's columns against the precision, and choose the next ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from modemix.planning.cost import Cost
from modemix.runner.context import ROUND_PATH
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import write_arrays
from modemix.stages.simulate.column_sums import ColumnSums
from modemix.stages.simulate.mask import MaskStage


@dataclass(eq=False)
class RefineStage(Stage):
    sums: ColumnSums
    mask: MaskStage

    rule = "refine"
    path = ROUND_PATH
    wildcards = ("round",)

    @property
    def fingerprint(self) -> str:
        return self.context.fingerprints.rounds

    def jobs(self) -> Iterable[Wildcards]:
        """As far as they are known: each one says whether another follows."""
        return [(str(one.number),) for one in self.context.rounds if not one.outcome]

    def files(self) -> list[Path]:
        """The last that is known of."""
        return [*self.intermediates()][-1:]

    def inputs(self, *words: str) -> Inputs:
        number = int(words[0])
        columns = chain(*self.plan.matrix_sets(self.context.rounds[number].design).values())
        inputs = self.sums.inputs(columns, self.context.batches_until(number))
        return still_needed(inputs | {self.mask: self.mask.files()}, self.output(*words))

    def cost(self, *words: str) -> Cost:
        return self.context.stage_costs.refine(len(self.context.rounds[int(words[0])].design))

    def work(self, *words: str) -> None:
        number = int(words[0])
        mean = partial(self.sums.mean, batches=self.context.batches_until(number))
        following = self.plan.round_after(self.context.rounds[number], mean)
        write_arrays(self.output(*words), [("round", np.array([following.as_text()]))])

"""The files that hold the sums of columns, and the means that come of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from modemix.planning.batches import Batch
from modemix.runner.stage import Inputs
from modemix.stages.simulate.mask_alone import MaskAloneStage
from modemix.stages.simulate.spectra import SpectraStage
from modemix.stages.simulate.sums_file import read_sums
from modemix.transfer.columns.average import Estimate
from modemix.transfer.columns.column import Column
from modemix.transfer.columns.sums import average_of


@dataclass(frozen=True)
class ColumnSums:
    spectra: SpectraStage
    mask_alone: MaskAloneStage

    def inputs(self, columns: Iterable[Column], batches: Sequence[Batch]) -> Inputs:
        labels = {column.label for column in columns}
        own = [batch for batch in batches if labels.intersection(batch.pieces)]
        controlled = filter(self.spectra.plan.is_controlled, own)
        return {
            self.spectra: [self.spectra.output(batch.name) for batch in own],
            self.mask_alone: [self.mask_alone.output(batch.name) for batch in controlled],
        }

    def mean(self, column: Column, batches: Sequence[Batch], *, plain: bool = False) -> Estimate:
        """Over a column's draws, (pairs, inputs, 6, ℓ). `plain` leaves out the control."""
        plan, label, average = self.spectra.plan, column.label, average_of(column)
        for name in (batch.name for batch in batches if label in batch.pieces):
            average.add(*read_sums(self.spectra.output(name), label))
            if plan.is_controlled(column) and not plain:
                average.add(*read_sums(self.mask_alone.output(name), label), mask_alone=True)
        return average.result(plan.mask_mean)

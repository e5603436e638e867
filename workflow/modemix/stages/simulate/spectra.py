"""The rule `spectra`: co-add a batch's receivers, and take the spectra of every draw."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from modemix.experiment.observing import Observing
from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.runner.part_maps import StoredMaps
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, spare
from modemix.spectra import Array
from modemix.stages.simulate.preparations import Preparations
from modemix.stages.simulate.reobserve import ReobserveStage
from modemix.stages.simulate.sums_file import SUMS_PATH, sums_arrays
from modemix.transfer.columns.simulate import passes
from modemix.transfer.columns.sums import BandMaps, Sums, sums_of


@dataclass(eq=False)
class SpectraStage(Stage):
    preparations: Preparations
    reobserve: ReobserveStage

    rule = "spectra"
    path = SUMS_PATH
    wildcards = ("batch",)
    keeps_spare = True

    @cached_property
    def fingerprint(self) -> str:
        return self.context.fingerprints.spectra

    def jobs(self) -> Iterable[Wildcards]:
        return [(batch.name,) for batch in self.context.batches]

    def inputs(self, *words: str) -> Inputs:
        reobserve, weights = self.reobserve, self.preparations.coadd_weights
        return {
            reobserve: reobserve.files(Batch.named(words[0])),
            **still_needed({weights: weights.files()}, self.output(*words)),
        }

    def cost(self, *words: str) -> Cost:
        return self.context.costs.spectra(Batch.named(words[0]))

    def work(self, *words: str) -> None:
        batch, reobserve, splitting = Batch.named(words[0]), self.reobserve, self.plan.splitting
        observing = Observing(self.experiment, splitting, self.preparations.read())

        def band_maps(band: str, modes: str, label: str, part: str | None, split: Any) -> Array:
            found = (
                (one, StoredMaps(Stored(reobserve.file(one, batch.name, modes)), part, label))
                for one in self.config.receivers_in(band)
            )
            return observing.coadd(band, found, split)

        def each_part(number: int, label: str) -> Iterator[BandMaps]:
            for index, part in enumerate(splitting.parts(self.config.bands[0], ())):
                own = label, reobserve.part_name(number, index), part.split
                yield [
                    [band_maps(band, modes, *own) for modes in batch.mode_groups]
                    for band in self.config.bands
                ]

        def each_piece() -> Iterator[tuple[str, Sums]]:
            estimator = self.experiment.estimator
            for number, one in enumerate(passes([*batch.pieces.values()])):
                for piece in one.pieces:
                    parts = each_part(number, piece.label)
                    yield from sums_of([piece], estimator, parts, splitting.count)

        self._write(sums_arrays(each_piece()), *words)
        # Snakemake deletes temporary maps, but does not know of their spares.
        for job in [] if self.config.keeps_maps else reobserve.jobs_of(batch):
            spare(reobserve.output(*job)).unlink(missing_ok=True)

"""The rule `spectra`: co-add a batch's receivers, and take the spectra of every draw."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from modemix.config.parts import Receiver
from modemix.experiment.observing import Observing
from modemix.observe.coadd import ReceiverMaps
from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.runner.part_maps import StoredMaps
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, spare
from modemix.spectra import Array
from modemix.stages.simulate.preparations import Preparations
from modemix.stages.simulate.reobserve import ReobserveStage
from modemix.stages.simulate.sums_file import SUMS_PATH, sums_arrays
from modemix.transfer.columns.column import ColumnDraws
from modemix.transfer.columns.simulate import Pass, passes
from modemix.transfer.columns.sums import Sums, sums_of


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

        def found(one: Receiver, modes: str, piece: ColumnDraws, part: str | None) -> ReceiverMaps:
            if one.is_unfiltered:
                draws = [*self.plan.draws([piece])]
                return next(observing.observe_pass((one,), Pass((piece,)), draws, modes))
            return StoredMaps(Stored(reobserve.file(one, batch.name, modes)), part, piece.label)

        def band_maps(band: str, piece: ColumnDraws, number: int, index: int) -> Iterator[Array]:
            name = reobserve.part_name(number, index)
            for part, modes in product(splitting.parts(band, ())[index:][:1], batch.mode_groups):
                each = self.config.receivers_in(band)
                maps = ((one, found(one, modes, piece, name)) for one in each)
                yield observing.coadd(band, maps, part.split)

        def each_piece() -> Iterator[tuple[str, Sums]]:
            estimator, crossing = self.experiment.estimator, splitting.crossing(self.config)
            for number, one in enumerate(passes([*batch.pieces.values()])):
                for piece in one.pieces:
                    parts = (
                        [[*band_maps(band, piece, number, index)] for band in self.config.bands]
                        for index in range(splitting.count)
                    )
                    yield from sums_of([piece], estimator, parts, crossing)

        self._write(sums_arrays(each_piece()), *words)
        # Snakemake deletes temporary maps, but does not know of their spares.
        for job in [] if self.config.keeps_maps else reobserve.jobs_of(batch):
            spare(reobserve.output(*job)).unlink(missing_ok=True)

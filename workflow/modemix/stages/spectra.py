"""The rule `spectra`: co-add a batch's receivers, and take the spectra of every draw."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial

from modemix.planning import cost
from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.simulate import sum_spectra
from modemix.spectra import Array
from modemix.stages.stage import Inputs, Stage, Words, still_needed
from modemix.stages.store import Stored, spare, write_arrays


class SpectraStage(Stage):
    rule = "spectra"
    path = "work/spectra/{fingerprint}/{batch}.npz"
    wildcards = ("batch",)
    keeps_spare = True

    @cached_property
    def estimator_fingerprint(self) -> str:
        files = self.run.snapshot.contents.get("estimator")
        return fingerprint(self.config.estimator.facts(), files)

    @cached_property
    def fingerprint(self) -> str:
        config, maps = self.config, self.run.coadd_weights.fingerprint
        kind = config.estimator
        estimator = self.estimator_fingerprint if kind.acts_on_maps else kind.map_facts()
        return fingerprint(self.version, maps, config.output_lmax, estimator)

    def jobs(self) -> Iterable[Words]:
        return self.run.synfast.jobs()

    def inputs(self, *words: str) -> Inputs:
        reobserve, weights = self.run.reobserve, self.run.coadd_weights
        return {
            reobserve: reobserve.files(Batch.named(words[0])),
            **still_needed({weights: [weights.output()]}, self.output(*words)),
        }

    def cost(self, *words: str) -> Cost:
        config, run, batch = self.config, self.run, Batch.named(words[0])
        receivers, keep = len(config.receivers), config.keeps_maps
        found = cost.spectra_cost(run.sizes, run.rates, batch, receivers, keep=keep)
        return Cost(found.seconds * config.estimator.slowness, found.memory_mb, 0)

    def work(self, *words: str) -> None:
        batch, reobserve = Batch.named(words[0]), self.run.reobserve

        def band_maps(band: str, modes: str, label: str) -> Array:
            file_of = partial(reobserve.file, batch=batch.name, modes=modes)
            return self.run.coadd_weights.coadd(band, file_of, label)

        def arrays() -> Iterator[tuple[str, Array]]:
            for label, piece in batch.pieces.items():
                bands = [
                    [band_maps(band, modes, label) for modes in batch.mode_groups]
                    for band in self.config.bands
                ]
                cells, sums = sum_spectra(piece, bands, self.experiment.estimator)
                yield from ((f"{label}/cells", cells), (f"{label}/sums", sums))

        write_arrays(self.output(*words), arrays())
        # Snakemake deletes temporary maps, but does not know of their spares.
        for job in [] if self.config.keeps_maps else reobserve.jobs_of(batch):
            spare(reobserve.output(*job)).unlink(missing_ok=True)

    def read(self, batch: Batch, label: str) -> tuple[Array, Array]:
        """The `sum_spectra` of one column's draws."""
        stored = Stored(self.output(batch.name))
        return stored[f"{label}/cells"], stored[f"{label}/sums"]

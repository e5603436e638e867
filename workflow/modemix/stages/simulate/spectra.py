"""The rule `spectra`: co-add a batch's receivers, and take the spectra of every draw."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path

from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.part_maps import read_part
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, spare
from modemix.spectra import Array
from modemix.transfer.columns.simulate import steps
from modemix.transfer.columns.sums import SpectrumSums, Sums, merged


class SpectraStage(Stage):
    rule = "spectra"
    path = "work/spectra/{fingerprint}/{batch}.npz"
    wildcards = ("batch",)
    keeps_spare = True

    @cached_property
    def estimator_fingerprint(self) -> str:
        files = self.run.snapshot.contents.get("estimator")
        return fingerprint(self.config.estimator.dependencies(), files)

    @cached_property
    def fingerprint(self) -> str:
        config, maps = self.config, self.run.coadd_weights.fingerprint
        kind = config.estimator
        estimator = self.estimator_fingerprint if kind.acts_on_maps else kind.map_dependencies()
        on_grid = kind.grid_dependencies(config.grid)
        return fingerprint(self.version, maps, config.output_lmax, estimator, *on_grid)

    def jobs(self) -> Iterable[Wildcards]:
        return [(name,) for name in self.run.snapshot.batches]

    def inputs(self, *words: str) -> Inputs:
        reobserve, weights = self.run.reobserve, self.run.coadd_weights
        return {
            reobserve: reobserve.files(Batch.named(words[0])),
            **still_needed({weights: weights.files()}, self.output(*words)),
        }

    def cost(self, *words: str) -> Cost:
        return self.run.costs.spectra(Batch.named(words[0]))

    def work(self, *words: str) -> None:
        batch, reobserve, observing = Batch.named(words[0]), self.run.reobserve, self.run.observing
        count, is_binned = observing.splitting.count, observing.is_binned

        def band_maps(band: str, modes: str, label: str, step: int, part: int) -> Array:
            file_of = partial(reobserve.file, batch=batch.name, modes=modes)
            if count == 1:
                return self.run.coadd_weights.coadd(band, file_of, label)
            files = ((one, Stored(file_of(one))) for one in self.config.receivers_in(band))
            found = (
                (one, read_part(stored, f"{step}/{part}", label, binned=is_binned))
                for one, stored in files
            )
            return observing.coadd(band, found, part)

        def each_piece() -> Iterator[tuple[str, Sums]]:
            for number, step in enumerate(steps(list(batch.pieces.values()))):
                for piece in step.pieces:
                    sums = SpectrumSums([piece], self.experiment.estimator, count)
                    for part in range(count):
                        sums.add(
                            [
                                [
                                    band_maps(band, modes, piece.label, number, part)
                                    for modes in batch.mode_groups
                                ]
                                for band in self.config.bands
                            ]
                        )
                    yield from sums.result()

        self._write(sums_arrays(each_piece()), *words)
        # Snakemake deletes temporary maps, but does not know of their spares.
        for job in [] if self.config.keeps_maps else reobserve.jobs_of(batch):
            spare(reobserve.output(*job)).unlink(missing_ok=True)


def sums_arrays(found: Iterable[tuple[str, Sums]]) -> Iterator[tuple[str, Array]]:
    """What is written of the sums of some columns, each of which may come in several steps."""
    by_label: dict[str, list[Sums]] = {}
    for label, sums in found:
        by_label.setdefault(label, []).append(sums)
    for label, several in by_label.items():
        yield from zip((f"{label}/cells", f"{label}/sums"), merged(several), strict=True)


def read_sums(path: Path, label: str) -> Sums:
    stored = Stored(path)
    return stored[f"{label}/cells"], stored[f"{label}/sums"]

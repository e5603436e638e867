"""The rule `reobserve`: pass a batch of skies through one receiver."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

from modemix.config import parts
from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.part_maps import part_arrays
from modemix.runner.stage import Inputs, Stage, Tags, Wildcards, still_needed
from modemix.spectra import Array
from modemix.transfer.columns.simulate import steps

#: Kept maps hold every observed pixel, and temporary ones only those in the mask.
KEPT, TEMPORARY = "kept", "maps"


class ReobserveStage(Stage):
    rule = "reobserve"
    path = "work/{maps_or_kept}/{receiver}/{batch}.{modes}.npz"
    wildcards = ("receiver", "batch", "modes")
    keeps_spare = True

    def observer_fingerprint(self, receiver: parts.Receiver) -> str:
        scan = self.run.coverage.fingerprint_of(receiver)
        return fingerprint(self.version, scan, *self.config.observer.dependencies())

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        """Of a receiver's maps on every pixel that it sees."""
        beam = self.run.plan.beam_dependencies(receiver)
        skies, splitting = (
            self.run.synfast.fingerprint,
            self.run.plan.splitting.dependencies(receiver.band),
        )
        return fingerprint(skies, self.observer_fingerprint(receiver), beam, *splitting)

    @cached_property
    def kept_tags(self) -> Tags:
        return Tags(self.config.receivers, self.fingerprint_of)

    @cached_property
    def tags(self) -> Tags:
        """Of the maps that this run makes."""
        if self.config.keeps_maps:
            return self.kept_tags
        mask = self.run.coadd_weights.mask_fingerprint
        return Tags(self.config.receivers, lambda one: fingerprint(self.fingerprint_of(one), mask))

    def _file(self, folder: str, tag: str, batch: str, modes: str) -> Path:
        name = self.path.format(maps_or_kept=folder, receiver=tag, batch=batch, modes=modes)
        return self.run.results / name

    def output(self, *words: str) -> Path:
        return self._file(KEPT if self.config.keeps_maps else TEMPORARY, *words)

    def kept_file(self, receiver: parts.Receiver, batch: str = "", modes: str = "") -> Path:
        return self._file(KEPT, self.kept_tags.of(receiver), batch, modes)

    def file(self, receiver: parts.Receiver, batch: str, modes: str) -> Path:
        """Kept maps are read where they exist, even once no more are being kept."""
        kept = self.kept_file(receiver, batch, modes)
        return kept if kept.exists() else self.output(self.tags.of(receiver), batch, modes)

    def files(self, batch: Batch) -> list[Path]:
        """Of every receiver."""
        return [self.file(self.tags[tag], *rest) for tag, *rest in self.jobs_of(batch)]

    def folders(self) -> list[Path]:
        return [self.run.work / KEPT, self.run.work / TEMPORARY]

    def intermediates(self) -> Iterable[Path]:
        return (path for batch in self.run.batches for path in self.files(batch))

    def jobs_of(self, batch: Batch) -> list[Wildcards]:
        name, groups = batch.name, batch.mode_groups
        return [(tag, name, modes) for tag in self.tags for modes in groups]

    def jobs(self) -> Iterable[Wildcards]:
        batches = [] if self.run.snapshot.in_one_step else self.run.batches
        return (words for batch in batches for words in self.jobs_of(batch))

    def is_done(self, *words: str) -> bool:
        """Temporary maps are deleted once their spectra are taken."""
        tag, batch, modes = words
        return self.run.spectra.is_done(batch) or self.file(self.tags[tag], batch, modes).exists()

    def preparations(self, *receivers: parts.Receiver) -> Inputs:
        """What must be done before some receivers observe anything."""
        run = self.run
        return {
            run.coadd_weights: run.coadd_weights.files(),
            run.coverage: run.coverage.files(*receivers),
            run.first_check: run.first_check.files(*receivers),
        }

    def inputs(self, *words: str) -> Inputs:
        run, (tag, batch, _) = self.run, words
        inputs = {run.synfast: [run.synfast.output(batch)], **self.preparations(self.tags[tag])}
        return still_needed(inputs, self.output(*words), run.spectra.output(batch))

    def cost(self, *words: str) -> Cost:
        band = self.tags[words[0]].band
        return self.run.costs.reobserve(Batch.named(words[1]), words[2], band, cautious=True)

    def work(self, *words: str) -> None:
        receiver, batch, modes = self.tags[words[0]], Batch.named(words[1]), words[2]
        observing, draws = self._observing(batch.draws * len(modes)), self.run.synfast.read(batch)
        keep, pixels = self.config.keeps_maps, self.experiment.pixels

        def whole() -> Iterator[tuple[str, Array]]:
            coverage = self.run.coverage.read(receiver)
            every = coverage.pixels if coverage else self.config.grid.all_pixels
            found = observing.whole(
                receiver, lambda _: coverage, draws, modes, every if keep else pixels
            )
            for label, seen, maps in found:
                yield from ((f"{label}/pixels", seen), (f"{label}/maps", maps))

        def in_parts() -> Iterator[tuple[str, Array]]:
            for number, step in enumerate(steps(list(batch.pieces.values()))):
                counts = {piece.label: len(modes) * len(piece.indices) for piece in step.pieces}
                found = observing.in_parts(
                    (receiver,), step, step.cut(draws), modes, None if keep else pixels
                )
                for part, observed in enumerate(found):
                    yield from part_arrays(f"{number}/{part}", observed, counts)

        self._write(whole() if observing.splitting.count == 1 else in_parts(), *words)

"""The rule `reobserve`: pass a batch of skies through one receiver."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

from modemix.config import parts
from modemix.errors import InputError
from modemix.observe.ranks import Ranks
from modemix.planning import cost
from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.sky.pixels import all_pixels
from modemix.spectra import Array
from modemix.stages.stage import Inputs, Stage, Tags, Words, still_needed
from modemix.stages.store import write_arrays

log = logging.getLogger("modemix")
#: Kept maps hold every observed pixel, and temporary ones only those in the mask.
KEPT, TEMPORARY = "kept", "maps"


class ReobserveStage(Stage):
    rule = "reobserve"
    path = "work/{maps_or_kept}/{receiver}/{batch}.{modes}.npz"
    wildcards = ("receiver", "batch", "modes")
    keeps_spare = True

    _threads, _ranks = 1, Ranks()

    def observer_fingerprint(self, receiver: parts.Receiver) -> str:
        scan = self.run.coverage.fingerprint_of(receiver)
        return fingerprint(self.version, scan, *self.config.observer.facts())

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        """Of a receiver's maps on every pixel that it sees."""
        beam = self.run.plan.beam_facts(receiver)
        return fingerprint(self.run.synfast.fingerprint, self.observer_fingerprint(receiver), beam)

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

    def jobs_of(self, batch: Batch) -> list[Words]:
        name, groups = batch.name, batch.mode_groups
        return [(tag, name, modes) for tag in self.tags for modes in groups]

    def jobs(self) -> Iterable[Words]:
        return (words for batch in self.run.batches for words in self.jobs_of(batch))

    def is_done(self, *words: str) -> bool:
        """Temporary maps are deleted once their spectra are taken."""
        tag, batch, modes = words
        return self.run.spectra.is_done(batch) or self.file(self.tags[tag], batch, modes).exists()

    def preparations(self, receiver: parts.Receiver) -> Inputs:
        """What must be done before a receiver observes anything."""
        run = self.run
        return {
            run.coadd_weights: [run.coadd_weights.output()],
            run.coverage: run.coverage.files(receiver),
            run.first_check: run.first_check.files(receiver),
        }

    def inputs(self, *words: str) -> Inputs:
        run, (tag, batch, _) = self.run, words
        inputs = {run.synfast: [run.synfast.output(batch)], **self.preparations(self.tags[tag])}
        return still_needed(inputs, self.output(*words), run.spectra.output(batch))

    def cost(self, *words: str) -> Cost:
        maps = Batch.named(words[1]).draws * len(words[2])
        return cost.observing_cost(
            self.run.sizes, self.run.rates, maps, keep=self.config.keeps_maps
        )

    def share_among(self, threads: int, ranks: Ranks) -> None:
        self._threads, self._ranks = threads, ranks

    def work(self, *words: str) -> None:
        config, experiment, threads, ranks = (
            self.config,
            self.experiment,
            self._threads,
            self._ranks,
        )
        if ranks.size > 1 and not config.observer.uses_ranks:
            raise InputError(
                f"mpi: the {config.observer.kind} observer cannot share a job among ranks. Remove "
                "mpi and tasks from the profile; a command can start its own ranks."
            )
        receiver, batch, modes = self.tags[words[0]], Batch.named(words[1]), words[2]
        count = batch.draws * len(modes)
        log.info("%d skies, %d threads, rank %d of %d", count, threads, ranks.rank, ranks.size)
        coverage, pixels = self.run.coverage.read(receiver), experiment.pixels
        if config.keeps_maps:
            pixels = coverage.pixels if coverage else all_pixels(config.nside)
        observer = experiment.observer(receiver, coverage=coverage, threads=threads, ranks=ranks)

        def arrays() -> Iterator[tuple[str, Array]]:
            draws = self.run.synfast.read(batch)
            for label, seen, maps in experiment.reobserve(receiver, observer, draws, modes, pixels):
                yield from ((f"{label}/pixels", seen), (f"{label}/maps", maps))

        if ranks.rank == 0:
            write_arrays(self.output(*words), arrays())
        else:
            deque(arrays(), maxlen=0)

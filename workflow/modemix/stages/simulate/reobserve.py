"""The rule `reobserve`: pass a batch of skies through one receiver."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

from modemix.config import parts
from modemix.planning.batches import Batch
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.part_maps import part_arrays
from modemix.runner.stage import Inputs, Stage, Tags, Wildcards, still_needed
from modemix.spectra import Array
from modemix.stages.simulate.preparations import Preparations
from modemix.stages.simulate.sums_file import sums_file
from modemix.stages.simulate.synfast import SynfastStage
from modemix.transfer.columns.simulate import passes

#: Kept maps hold every observed pixel, and temporary ones only those in the mask.
KEPT, TEMPORARY = "kept", "maps"


@dataclass(eq=False)
class ReobserveStage(Stage):
    preparations: Preparations
    synfast: SynfastStage

    rule = "reobserve"
    path = "work/{maps_or_kept}/{receiver}/{batch}.{modes}.npz"
    wildcards = ("receiver", "batch", "modes")
    keeps_spare = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.synfast.is_spent = lambda batch: all(self.is_done(*job) for job in self.jobs_of(batch))

    @cached_property
    def kept_tags(self) -> Tags:
        return Tags(self.config.receivers, self.context.fingerprints.maps)

    @cached_property
    def tags(self) -> Tags:
        """Of the maps that this run makes."""
        if self.config.keeps_maps:
            return Tags(self.config.reobserved, self.context.fingerprints.maps)
        maps, mask = self.context.fingerprints.maps, self.context.fingerprints.mask
        return Tags(self.config.reobserved, lambda one: fingerprint(maps(one), mask))

    def _file(self, folder: str, tag: str, batch: str, modes: str) -> Path:
        name = self.path.format(maps_or_kept=folder, receiver=tag, batch=batch, modes=modes)
        return self.context.results / name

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
        return [self.context.work / KEPT, self.context.work / TEMPORARY]

    def intermediates(self) -> Iterable[Path]:
        return (path for batch in self.context.batches for path in self.files(batch))

    def jobs_of(self, batch: Batch) -> list[Wildcards]:
        name, groups = batch.name, batch.mode_groups
        return [(tag, name, modes) for tag in self.tags for modes in groups]

    def jobs(self) -> Iterable[Wildcards]:
        batches = [] if self.context.snapshot.in_one_step else self.context.batches
        return (words for batch in batches for words in self.jobs_of(batch))

    def is_done(self, *words: str) -> bool:
        """Temporary maps are deleted once their spectra are taken."""
        tag, batch, modes = words
        files = sums_file(self.context, batch), self.file(self.tags[tag], batch, modes)
        return any(path.exists() for path in files)

    def inputs(self, *words: str) -> Inputs:
        tag, batch, _ = words
        inputs = self.preparations.inputs(self.tags[tag])
        inputs[self.synfast] = [self.synfast.output(batch)]
        return still_needed(inputs, self.output(*words), sums_file(self.context, batch))

    def cost(self, *words: str) -> Cost:
        band = self.tags[words[0]].band
        return self.context.costs.reobserve(Batch.named(words[1]), words[2], band, cautious=True)

    def part_name(self, number: int, part: int) -> str | None:
        """What one part of a pass is called in a file."""
        return f"{number}/{part}" if self.plan.splitting.count > 1 else None

    def work(self, *words: str) -> None:
        receiver, batch, modes = self.tags[words[0]], Batch.named(words[1]), words[2]
        observing = self._observing(batch.draws * len(modes), self.preparations.read())
        draws, keep = self.synfast.read(batch), self.config.keeps_maps

        def arrays() -> Iterator[tuple[str, Array]]:
            for number, one in enumerate(passes([*batch.pieces.values()])):
                found = observing.observe_pass(
                    (receiver,), one, one.cut(draws), modes, everywhere=keep
                )
                each = product(
                    observing.bundles(one), range(observing.splitting.count_of(receiver.band))
                )
                for (pieces, part), observed in zip(each, found, strict=True):
                    counts = {piece.label: len(modes) * len(piece.indices) for piece in pieces}
                    yield from part_arrays(self.part_name(number, part), observed, counts)

        self._write(arrays(), *words)

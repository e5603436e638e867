"""The rule `reference_maps`: have the real pipeline make one receiver's maps of one draw."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from pathlib import Path

from modemix.config import parts
from modemix.observe.coadd import ReceiverMaps
from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.planning.reference import sky_dependencies
from modemix.runner.part_maps import StoredMaps, part_arrays
from modemix.runner.stage import Inputs, Stage, Tags, Wildcards, still_needed
from modemix.runner.store import Stored, fault, write_arrays
from modemix.spectra import MODES
from modemix.stages.reference.check import ReferenceCheckStage

log = logging.getLogger("modemix")


@dataclass(eq=False)
class ReferenceMapsStage(Stage):
    """Its maps hold every observed pixel, so that no change to the analysis asks for them again."""

    reference_check: ReferenceCheckStage

    rule = "reference_maps"
    path = "work/reference_maps/{receiver}/{draw}.npz"
    wildcards = ("receiver", "draw")
    keeps_spare = True

    @property
    def is_needed(self) -> bool:
        return bool(self.config.reference and not self.config.reference.pipeline.reads_exports)

    @cached_property
    def tags(self) -> Tags:
        def own(receiver: parts.Receiver) -> str:
            pipeline, draws = (
                self.context.fingerprints.real_pipeline(receiver),
                self.context.reference_draws,
            )
            skies = sky_dependencies(self.plan, receiver)
            return fingerprint(
                self.version, pipeline, skies, draws.splitting.dependencies(receiver.band)
            )

        return Tags(self.config.receivers if self.config.reference else [], own)

    def jobs_of(self, draws: range) -> list[Wildcards]:
        return [(tag, str(draw)) for draw in draws for tag in self.tags] if self.is_needed else []

    def jobs(self) -> Iterable[Wildcards]:
        return self.jobs_of(range(self.context.reference_draws.count)) if self.is_needed else []

    def intermediates(self) -> Iterable[Path]:
        """Draws beyond today's number are kept, and so are the maps of a job that was cut short."""
        found = (self.output(tag, "").parent.glob("[0-9]*.npz") for tag in self.tags)
        return {*super().intermediates(), *chain(*found)}

    def inputs(self, *words: str) -> Inputs:
        check = self.reference_check
        return still_needed({check: [*check.intermediates()]}, self.output(*words))

    def cost(self, *words: str) -> Cost:
        return self.reference_check.cost_of_maps(3 * self.context.reference_draws.splitting.count)

    def _read(self, path: Path, part: int, mode: str) -> StoredMaps:
        return StoredMaps(Stored(path), f"{part}/{mode}", "sky")

    def work(self, *words: str) -> None:
        draws, output = self.context.reference_draws, self.output(*words)
        # Each map is saved as it comes, so that a job that fails asks for none of them again.
        saved = {
            (part, mode): output.with_suffix(f".{part}{mode}.npz")
            for part, mode in product(range(draws.splitting.count), MODES)
        }
        for (part, mode), path in saved.items():
            if not path.exists() or fault(path):
                log.info("Draw %s as pure %s, part %d", words[1], mode, part + 1)
                observed = draws.real_map(
                    self.tags[words[0]], int(words[1]), part, mode, everywhere=True
                )
                write_arrays(path, part_arrays(f"{part}/{mode}", observed, {"sky": 1}))
        each = (
            part_arrays(f"{part}/{mode}", self._read(path, part, mode), {"sky": 1})
            for (part, mode), path in saved.items()
        )
        write_arrays(output, chain.from_iterable(each))
        for path in saved.values():
            path.unlink()

    def read(self, receiver: parts.Receiver, draw: int, part: int, mode: str) -> ReceiverMaps:
        if not self.is_needed:
            return self.context.reference_draws.real_map(receiver, draw, part, mode)
        return self._read(self.output(self.tags.of(receiver), str(draw)), part, mode)

"""The rule `split_skies`: pass noiseless skies through each of a band's splits."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored
from modemix.spectra import Array
from modemix.stages.simulate.preparations import Preparations


@dataclass(eq=False)
class SplitSkiesStage(Stage):
    preparations: Preparations

    rule = "split_skies"
    path = "work/split_skies/{fingerprint}/{band}.npz"
    wildcards = ("band",)

    @cached_property
    def fingerprint(self) -> str:
        if not self.plan.split_skies.parts:
            return "unused"
        maps, sky = self.context.fingerprints.band_maps, self.config.fiducial
        own = self.plan.theory_fingerprint(sky), self.plan.split_skies.dependencies
        return fingerprint(self.version, maps, *own)

    def jobs(self) -> Iterable[Wildcards]:
        return [(band,) for band in self.plan.split_skies.parts]

    def inputs(self, *words: str) -> Inputs:
        ready, receivers = self.preparations, self.config.receivers_in(words[0])
        inputs: Inputs = {ready.mask: ready.mask.files()}
        inputs[ready.first_check] = ready.first_check.files(*receivers)
        return still_needed(inputs, self.output(*words))

    def cost(self, *words: str) -> Cost:
        return self.context.stage_costs.split_skies(words[0])

    def work(self, *words: str) -> None:
        self._write([("maps", self.plan.split_skies.maps(words[0]))], *words)

    def read(self, band: str) -> Array | None:
        """See `SplitSkies.maps`. None for a band that has none."""
        return Stored(self.output(band))["maps"] if band in self.plan.split_skies.parts else None

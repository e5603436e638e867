"""The rule `reference_spectra`: pass some draws through the stand-in, and take their spectra."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modemix.planning.cost import Cost
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, write_arrays
from modemix.spectra import Array
from modemix.stages.reference.maps import ReferenceMapsStage
from modemix.stages.simulate.first_check import FirstCheckStage


@dataclass(eq=False)
class ReferenceSpectraStage(Stage):
    reference_maps: ReferenceMapsStage
    first_check: FirstCheckStage

    rule = "reference_spectra"
    path = "work/reference_spectra/{fingerprint}/{draws}.npz"
    wildcards = ("fingerprint", "draws")

    @cached_property
    def _groups(self) -> dict[Wildcards, range]:
        if not (reference := self.config.reference):
            return {}
        reading = reference.reading(), reference.splits
        weights = [self.plan.weight_map_dependencies(one) for one in self.config.receivers]
        common = (
            self.version,
            self.context.fingerprints.spectra,
            list(self.reference_maps.tags),
            reading,
            weights,
        )
        return {
            (
                fingerprint(common, self.context.snapshot.contents.get(f"reference:{g}")),
                f"{g.start}-{g.stop}",
            ): g
            for g in self.context.reference_draws.groups
        }

    def jobs(self) -> Iterable[Wildcards]:
        return list(self._groups)

    def inputs(self, *words: str) -> Inputs:
        maps, check = self.reference_maps, self.first_check
        inputs: Inputs = {
            maps: [maps.output(*job) for job in maps.jobs_of(self._groups[words])],
            check: check.files(*self.config.receivers),
        }
        return still_needed(inputs, self.output(*words))

    def cost(self, *words: str) -> Cost:
        draws, receivers = len(self._groups[words]), len(self.config.receivers)
        one, thinned = self.context.costs.call(3 * draws), bool(self.plan.splitting.thin)
        seconds = receivers * (one.seconds + 5 * draws * (1 + thinned))
        return Cost(
            seconds, self.context.stage_costs.whole_maps_mb + (1 + receivers / 2) * one.memory_mb, 0
        )

    def work(self, *words: str) -> None:
        found = self.context.reference_draws.spectra(self._groups[words], self.reference_maps.read)
        write_arrays(self.output(*words), [("spectra", found)])

    def read(self) -> Array:
        """See `ReferenceDraws.spectra`."""
        return np.concatenate([Stored(self.output(*job))["spectra"] for job in self.jobs()])

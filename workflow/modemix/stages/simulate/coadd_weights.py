"""The rule `weigh`: each receiver's weight in its band's map, for each pixel of the mask."""

from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path

from modemix.config import parts
from modemix.planning.fingerprints import fingerprint
from modemix.runner.stage import Inputs, Stage, Wildcards, still_needed
from modemix.runner.store import Stored, write_arrays
from modemix.settings import Box
from modemix.spectra import Array


class CoaddWeightsStage(Stage):
    rule = "weigh"
    path = "work/shares/{fingerprint}/shares.npz"

    @cached_property
    def mask_fingerprint(self) -> str:
        """Of the weights, and of the pixels that maps are kept on."""
        masks, frame = self.config.masks, self.config.frame
        # Version 0.1.0 took a box's RA and Dec for the angles of any frame.
        rotated = frame != "equatorial" and any(isinstance(mask, Box) for mask in masks)
        scanned = self.config.receivers if self.config.uses_observer_hits else []
        scans = sorted((self.run.coverage.fingerprint_of(one), one.weight) for one in scanned)
        dependencies = [*map(self.run.plan.mask_dependencies, masks)]
        margin = self.config.estimator.margin_for(self.config.output_lmax)
        return fingerprint(
            dependencies, frame, *["rotated"] * rotated, *scans, *filter(None, [margin])
        )

    @cached_property
    def fingerprint(self) -> str:
        """It is also that of the co-added maps within the mask."""
        of_maps = self.run.reobserve.fingerprint_of
        members = [
            (band, sorted((of_maps(one), one.weight) for one in self.config.receivers_in(band)))
            for band in self.config.bands
        ]
        # Version 0.1.0 gave receivers their weight where they have no data.
        unequal = self.run.snapshot.contents.get("footprints")
        users = [] if self.config.observer.has_coverage else self.config.receivers
        weight_maps = sorted(
            fingerprint(one.name, self.run.plan.weight_map_dependencies(one))
            for one in users
            if one.weight_map
        )
        return fingerprint(members, self.mask_fingerprint, *filter(None, [unequal, weight_maps]))

    def jobs(self) -> Iterable[Wildcards]:
        """Parts of the data are weighted as they are co-added."""
        return [()] if self.run.plan.splitting.count == 1 else []

    def files(self) -> list[Path]:
        return [*self.intermediates()]

    def inputs(self, *words: str) -> Inputs:
        coverage = self.run.coverage
        return still_needed({coverage: coverage.files(*self.config.receivers)}, self.output())

    def work(self, *words: str) -> None:
        weights = self.experiment.coadd_weights(self.run.coverage.read)
        write_arrays(self.output(), ((self._key(one), each) for one, each in weights.items()))

    def _key(self, receiver: parts.Receiver) -> str:
        return self.run.reobserve.kept_tags.of(receiver)

    def read(self) -> dict[parts.Receiver, Array]:
        return {one: Stored(self.output())[self._key(one)] for one in self.config.receivers}

    def coadd(self, band: str, file_of: Callable[[parts.Receiver], Path], label: str) -> Array:
        """A band's maps of one column on the mask's pixels, from each receiver's file."""
        total, weights = self.run.observing.new_coadd(), Stored(self.output())
        for receiver in self.config.receivers_in(band):
            stored = Stored(file_of(receiver))
            pixels, slabs = stored[f"{label}/pixels"], stored.slabs(f"{label}/maps")
            total.add(weights[self._key(receiver)], pixels, slabs)
        return total.maps()

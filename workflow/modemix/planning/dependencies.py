"""What each result of the simulation depends on, as a fingerprint.

Stored work is found by these values, so a change to one discards it for every user.
"""

from functools import cached_property
from typing import Any

from modemix.config.parts import Receiver
from modemix.planning.fingerprints import fingerprint
from modemix.planning.plan import Plan
from modemix.settings import Box

#: Raise one when a change to the code alters that result.
VERSIONS = {
    "mask": 1,
    "coverage": 1,
    "skies": 1,
    "maps": 1,
    "spectra": 1,
    "real pipeline": 1,
    "rounds": 1,
}


class Fingerprints:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._config, self._contents = plan, plan.config, plan.contents

    @cached_property
    def skies(self) -> str:
        config = self._config
        return fingerprint(VERSIONS["skies"], config.seed, config.grid, config.pixel_window)

    def coverage(self, receiver: Receiver) -> str:
        config, files = self._config, self._contents.get(f"observer:{receiver.name}")
        scan = config.observer_of(receiver).coverage_dependencies()
        return fingerprint(VERSIONS["coverage"], config.grid, receiver.name, scan, files)

    def observer(self, receiver: Receiver) -> str:
        settings = self._config.observer_of(receiver).dependencies()
        return fingerprint(VERSIONS["maps"], self.coverage(receiver), *settings)

    def real_pipeline(self, receiver: Receiver) -> str:
        """Of the reference's observer."""
        if not (reference := self._config.reference):
            return "unused"
        own = self._config.grid, receiver.name, self._contents.get(f"reference:{receiver.name}")
        return fingerprint(VERSIONS["real pipeline"], *own, *reference.pipeline.dependencies())

    def maps(self, receiver: Receiver) -> str:
        """Of a receiver's maps on every pixel that it sees."""
        beam, splitting = self._plan.beam_dependencies(receiver), self._plan.splitting
        parts = splitting.dependencies(receiver.band)
        return fingerprint(self.skies, self.observer(receiver), beam, *parts)

    @cached_property
    def mask(self) -> str:
        """Of the weights, and of the pixels that maps are kept on."""
        config = self._config
        # Version 0.1.0 took a box's RA and Dec for the angles of any frame.
        rotated = config.frame != "equatorial" and any(isinstance(m, Box) for m in config.masks)
        scanned = config.usual_receivers if config.uses_observer_hits else []
        scans = sorted((self.coverage(one), one.weight) for one in scanned)
        masks = [*map(self._plan.mask_dependencies, config.masks)]
        margin = config.estimator.margin_for(config.output_lmax)
        more = *["rotated"] * rotated, *scans, *filter(None, [margin, self._contents.get("hits")])
        return fingerprint(masks, config.frame, *more)

    @cached_property
    def band_maps(self) -> str:
        """Of the co-added maps within the mask."""
        config = self._config
        members = [
            (band, sorted((self.maps(one), one.weight) for one in config.receivers_in(band)))
            for band in config.bands
        ]
        # Version 0.1.0 gave receivers their weight where they have no data.
        unequal = self._contents.get("footprints")
        weight_maps = sorted(
            fingerprint(one.name, self._plan.weight_map_dependencies(one))
            for one in config.receivers
            if one.weight_map and not config.observer_of(one).has_coverage
        )
        return fingerprint(members, self.mask, *filter(None, [unequal, weight_maps]))

    @cached_property
    def estimator(self) -> str:
        return fingerprint(self._config.estimator.dependencies(), self._contents.get("estimator"))

    @cached_property
    def spectra(self) -> str:
        """Of the pseudo-spectra of the `band_maps`."""
        config, kind = self._config, self._config.estimator
        estimator = self.estimator if kind.acts_on_maps else kind.map_dependencies()
        own = config.output_lmax, estimator, *kind.grid_dependencies(config.grid)
        crossing = self._plan.splitting.instruments, self._plan.splitting.ordered
        return fingerprint(VERSIONS["spectra"], self.band_maps, *own, *filter(None, crossing))

    @cached_property
    def analysis(self) -> tuple[Any, ...]:
        """Of what turns pseudo-spectra into bandpowers, and weighs the multipoles of a bin."""
        config, fiducial = self._config, self._plan.theory_fingerprint(self._config.fiducial)
        return self.estimator, fiducial, config.binning.edges, config.bin_weights

    @cached_property
    def prepared_mask(self) -> str:
        """Of the estimator's arrays on the mask, and of the warnings that they lead to."""
        config, beams = self._config, [*map(self._plan.beam_dependencies, self._config.receivers)]
        reach = config.output_lmax, config.sky_lmax, config.input_length, config.aliasing
        has_control = config.control_variate and config.estimator.purifies
        own = config.grid, config.pixel_window, has_control, beams
        return fingerprint(VERSIONS["mask"], self.mask, self.analysis, reach, own)

    @cached_property
    def rounds(self) -> str:
        """Of the columns that `precision` and `max_maps` lead to."""
        config, plan = self._config, self._plan
        if not config.is_adaptive:
            return "unused"
        sets = plan.matrix_sets(plan.first_round.design).values()
        pilot = [(one.label, one.count) for columns in sets for one in columns]
        limits = config.precision, config.max_maps and plan.choices.most_maps
        free = plan.choices.adds_draws, plan.choices.adds_nodes, config.control_variate
        return fingerprint(VERSIONS["rounds"], self.spectra, self.analysis, pilot, limits, free)

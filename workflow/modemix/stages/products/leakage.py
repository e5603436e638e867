"""The rule `leakage`: pass the temperature template through one receiver."""

from functools import partial
from itertools import chain

import numpy as np

from modemix.bandpowers.leakage import TEMPLATE
from modemix.config import parts
from modemix.experiment.data import DataMaps
from modemix.observe.interface import with_data
from modemix.planning.fingerprints import fingerprint
from modemix.runner.part_maps import part_arrays, read_part
from modemix.runner.stage import Inputs, ReceiverStage, still_needed
from modemix.runner.store import Stored
from modemix.spectra import Array


class LeakageStage(ReceiverStage):
    rule = "leakage"
    path = "work/leakage/{receiver}/leakage.npz"

    @property
    def is_needed(self) -> bool:
        return bool(self.config.data and self.config.data.template)

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        run, source = self.run, self.run.plan.template_dependencies()
        maps, mask = run.reobserve.fingerprint_of(receiver), run.coadd_weights.mask_fingerprint
        splits = run.plan.splitting.template_splits
        return fingerprint(self.version, maps, mask, source, *splits)

    def inputs(self, *words: str) -> Inputs:
        preparations = self.run.reobserve.preparations(self.tags[words[0]])
        return still_needed(preparations, self.output(*words))

    def work(self, *words: str) -> None:
        experiment, receiver = self.experiment, self.tags[words[0]]
        sky, pixels = DataMaps(experiment).template(receiver), experiment.pixels
        if self.run.plan.splitting.count == 1:
            observer = experiment.observer(receiver, coverage=self.run.coverage.read(receiver))
            names = f"{TEMPLATE}/pixels", f"{TEMPLATE}/maps"
            self._write(
                zip(names, with_data(pixels, observer.observe(sky, pixels)), strict=True), *words
            )
            return
        found = self.run.observing.template_in_parts(receiver, sky)
        each = (part_arrays(str(part), one, {TEMPLATE: 1}) for part, one in enumerate(found))
        self._write(chain.from_iterable(each), *words)

    def read(self, band: str) -> Array:
        """A band's maps of the template, (its splits or 1, the mask's pixels, 3)."""
        observing = self.run.observing
        if observing.splitting.count == 1:
            return self.run.coadd_weights.coadd(band, self.file, TEMPLATE)[None, ..., 0]
        files = {one: Stored(self.file(one)) for one in self.config.receivers_in(band)}
        read = partial(read_part, label=TEMPLATE, binned=observing.is_binned)
        maps = [
            observing.coadd(
                band, ((one, read(stored, str(part))) for one, stored in files.items()), part
            )
            for part in range(len(observing.splitting.template_splits) or 1)
        ]
        return np.array(maps)[..., 0]

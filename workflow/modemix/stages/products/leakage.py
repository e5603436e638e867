"""The rule `leakage`: pass the temperature template through one receiver."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from modemix.bandpowers.leakage import TEMPLATE
from modemix.config import parts
from modemix.experiment.data import DataMaps
from modemix.experiment.observing import Observing
from modemix.planning.fingerprints import fingerprint
from modemix.runner.part_maps import StoredMaps, part_arrays
from modemix.runner.stage import Inputs, ReceiverStage, still_needed
from modemix.runner.store import Stored
from modemix.spectra import Array
from modemix.stages.simulate.preparations import Preparations


@dataclass(eq=False)
class LeakageStage(ReceiverStage):
    preparations: Preparations

    rule = "leakage"
    path = "work/leakage/{receiver}/leakage.npz"

    def is_needed(self, receiver: parts.Receiver) -> bool:
        return bool(self.config.data and self.config.data.template) and not receiver.is_unfiltered

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        source = self.plan.template_dependencies()
        maps, mask = self.context.fingerprints.maps(receiver), self.context.fingerprints.mask
        splits = self.plan.splitting.template_splits_of(receiver.band)
        return fingerprint(self.version, maps, mask, source, *splits)

    def inputs(self, *words: str) -> Inputs:
        preparations = self.preparations.inputs(self.tags[words[0]])
        return still_needed(preparations, self.output(*words))

    @property
    def _through(self) -> Observing:
        return Observing(self.experiment, self.plan.splitting, self.preparations.read())

    def _name(self, part: int) -> str | None:
        return str(part) if self.plan.splitting.count > 1 else None

    def work(self, *words: str) -> None:
        receiver = self.tags[words[0]]
        parts = self.plan.splitting.template_parts(receiver.band)
        found = self._through.observe(
            (receiver,), parts, DataMaps(self.experiment).template(receiver)
        )
        each = (part_arrays(self._name(i), one, {TEMPLATE: 1}) for i, one in enumerate(found))
        self._write(chain.from_iterable(each), *words)

    def read(self, band: str) -> Iterator[Array]:
        """Each part's map of the template in a band, (the mask's pixels, 3, 1)."""
        files = {one: Stored(self.file(one)) for one in self.config.receivers_in(band)}
        for index, part in enumerate(self.plan.splitting.template_parts(band)):
            name = self._name(index)
            found = ((one, StoredMaps(stored, name, TEMPLATE)) for one, stored in files.items())
            yield self._through.coadd(band, found, part.split)

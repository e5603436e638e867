"""The rule `leakage`: pass the temperature template through one receiver."""

from modemix.bandpowers.leakage import TEMPLATE
from modemix.config import parts
from modemix.config.data import DataMaps
from modemix.planning.fingerprints import fingerprint
from modemix.simulate import observed_part
from modemix.spectra import Array
from modemix.stages.stage import Inputs, ReceiverStage, still_needed
from modemix.stages.store import write_arrays


class LeakageStage(ReceiverStage):
    rule = "leakage"
    path = "work/leakage/{receiver}/leakage.npz"

    @property
    def is_needed(self) -> bool:
        return bool(self.config.data and self.config.data.template)

    def fingerprint_of(self, receiver: parts.Receiver) -> str:
        run, source = self.run, self.run.plan.template_facts()
        maps, mask = run.reobserve.fingerprint_of(receiver), run.coadd_weights.mask_fingerprint
        return fingerprint(self.version, maps, mask, source)

    def inputs(self, *words: str) -> Inputs:
        preparations = self.run.reobserve.preparations(self.tags[words[0]])
        return still_needed(preparations, self.output(*words))

    def work(self, *words: str) -> None:
        experiment, receiver = self.experiment, self.tags[words[0]]
        observer = experiment.observer(receiver, coverage=self.run.coverage.read(receiver))
        maps = observer.observe(DataMaps(experiment).template(receiver), experiment.pixels)
        names = f"{TEMPLATE}/pixels", f"{TEMPLATE}/maps"
        arrays = zip(names, observed_part(experiment.pixels, maps), strict=True)
        write_arrays(self.output(*words), arrays)

    def read(self, band: str) -> Array:
        """A band's map of the template, (the mask's pixels, 3)."""
        return self.run.coadd_weights.coadd(band, self.file, TEMPLATE)[..., 0]

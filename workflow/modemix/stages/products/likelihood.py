"""The rule `likelihood`: write the bandpowers in the formats of Cobaya and BBPower."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import read_bandpowers
from modemix.runner.product import ProductStage
from modemix.runner.stage import Inputs
from modemix.stages.products.bandpowers import BandpowersStage


@dataclass(eq=False)
class LikelihoodStage(ProductStage):
    bandpowers: BandpowersStage

    rule = "likelihood"
    path = "likelihood/cobaya/gaussian.dataset"
    version = 2

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        bandpowers = self.bandpowers.fingerprints
        return {"likelihood": fingerprint(self.version, bandpowers)} if bandpowers else {}

    def patterns(self) -> list[Path]:
        return [self.output().with_name("hl.dataset"), self.output()]

    def inputs(self, *words: str) -> Inputs:
        return {self.bandpowers: self.bandpowers.files(), **self._stamp()}

    def work(self, *words: str) -> None:
        from modemix.likelihood.folder import write_likelihood

        write_likelihood(self.output().parents[1], read_bandpowers(self.bandpowers.output()))

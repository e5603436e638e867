"""The rule `likelihood`: write the bandpowers in the formats of Cobaya and BBPower."""

import logging
from functools import cached_property
from pathlib import Path

from modemix.planning.fingerprints import fingerprint
from modemix.products.bandpowers import read_bandpowers
from modemix.products.sacc_file import write_sacc
from modemix.runner.stage import Inputs, ProductStage
from modemix.sky.models import lacks_frequency

log = logging.getLogger("modemix")


class LikelihoodStage(ProductStage):
    rule = "likelihood"
    path = "likelihood/cobaya/gaussian.dataset"

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        bandpowers = self.run.bandpowers.fingerprints
        return {"likelihood": fingerprint(self.version, bandpowers)} if bandpowers else {}

    def patterns(self) -> list[Path]:
        return [self.output().with_name("hl.dataset"), self.output()]

    def inputs(self, *words: str) -> Inputs:
        return {self.run.bandpowers: self.run.bandpowers.files(), **self._stamp()}

    def work(self, *words: str) -> None:
        from modemix.likelihood import bbpower_files, cobaya_files
        from modemix.likelihood.fit import can_fit_dust, fit

        found, cobaya = read_bandpowers(self.run.bandpowers.output()), self.output().parent
        assert found.fiducial is not None
        bbpower = cobaya.with_name("bbpower")
        # Files of earlier data must not pass for these. The user's own stay.
        for path in (cobaya / "fit_r.yaml", *(bbpower / name for name in bbpower_files.NAMES)):
            path.unlink(missing_ok=True)
        write_sacc(cobaya.with_name("total.sacc"), found, found.fiducial, total=True)
        if "BB" in found.spectra:
            quick = fit(found, dust=can_fit_dust(found))
            cobaya_files.write_input(cobaya, found, quick)
            unknown = [band for band, known in found.info["frequencies"].items() if not known]
            if unknown:
                log.warning("There are no files for BBPower: %s", lacks_frequency(unknown[0]))
            else:
                bbpower_files.write_bbpower(bbpower, found, quick)
        cobaya_files.write_datasets(cobaya, found)

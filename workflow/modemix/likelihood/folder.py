"""The folder of files for likelihood codes."""

import logging
from pathlib import Path

from modemix.bandpowers.handed_on import handed_on
from modemix.bandpowers.result import Bandpowers
from modemix.likelihood import bbpower_files, cobaya_files, cobaya_inputs
from modemix.likelihood.fit import can_fit_dust, fit
from modemix.likelihood.model import bandpasses_of
from modemix.products.sacc_file import write_sacc
from modemix.sky.models import lacks_frequency

log = logging.getLogger("modemix")


def write_likelihood(folder: str | Path, bandpowers: Bandpowers) -> None:
    """Write the files that Cobaya and BBPower read, as the workflow does in `results/likelihood`.

    Parameters
    ----------
    folder
        It gets `total.sacc`, which has the total covariance, and the folders `cobaya` and
        `bbpower`. It can be moved or sent on as a whole. The files of an earlier call are
        replaced or removed, and all others stay.
    bandpowers
        From `analyze` or `read_bandpowers`. Without BB there is nothing to fit r to, so only the
        SACC file and Cobaya's datasets are written. BBPower also needs each band's frequency.
        Of over 4,000 bandpowers only the polarization, BB or its first bins are written.
    """
    folder, fiducial = Path(folder), bandpowers.require_fiducial()
    bandpowers, note = handed_on(bandpowers)
    if note:
        log.warning("%s", note)
    cobaya, bbpower = folder / "cobaya", folder / "bbpower"
    # Files of earlier data must not pass for these.
    for place, names in ((cobaya, cobaya_inputs.NAMES), (bbpower, bbpower_files.NAMES)):
        for name in names:
            (place / name).unlink(missing_ok=True)
    write_sacc(folder / "total.sacc", bandpowers, fiducial, total=True)
    cobaya_files.write_datasets(cobaya, bandpowers)
    if "BB" in bandpowers.spectra:
        quick = fit(bandpowers, dust=can_fit_dust(bandpowers))
        cobaya_inputs.write_input(cobaya, bandpowers, quick)
        if unknown := [band for band, known in bandpasses_of(bandpowers).items() if not known]:
            log.warning("There are no files for BBPower: %s", lacks_frequency(unknown[0]))
        else:
            bbpower_files.write_bbpower(bbpower, bandpowers, quick)

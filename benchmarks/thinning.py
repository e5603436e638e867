"""Thinned beside whole, for one receiver of the 12-day flight at nside 512, on the same skies.

The whole flight is the mean cross-spectrum of its 14 splits. It is kept in results-thinning.
"""

import harness  # isort: skip

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.experiment.observing import Observing
from modemix.experiment.splitting import splitting_of
from modemix.observe.interface import Part
from modemix.observe.timestream.scans.flight import SPLITS
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian
from modemix.sky.skies import DrawnSkies, Draws
from modemix.spectra import MODES, SPECTRA, Array

ELLS, SKIES, SAMPLE_PAIRS = (20, 45, 70, 145, 295), 2, 16
SAVED = harness.ROOT / "results-thinning/whole.npz"


class Flight:
    def __init__(self) -> None:
        settings = yaml.safe_load((harness.ROOT / "examples/spider-laptop.yaml").read_text())
        del settings["precision"]
        settings["observer"]["thin"] = "auto"
        config = parse_config(settings | {"receivers": [{"name": "r", "fwhm": 29}]}, "benchmark")
        self.experiment, (self.receiver,) = Experiment(config, Path()), config.receivers
        splitting = splitting_of(self.experiment)[0]
        self.thin, self.observing = splitting.thin["150"], Observing(self.experiment, splitting)
        self.observer = config.observer.parts_observer({self.experiment.setup(self.receiver): 1})
        draws = []
        for ell in ELLS:
            multipoles = Multipoles(ell, ell + 1)
            alm = Gaussian().draw(multipoles, [1, ell], range(SKIES))[None]
            amplitude = np.ones((3, ell + 1))
            draws.append(Draws(f"l{ell}", multipoles, range(SKIES), amplitude, lambda a=alm: a))
        beam = self.experiment.beam(self.receiver, max(ELLS))
        self.skies = DrawnSkies(config.nside, draws, MODES, beam)

    def _bandpowers(self, maps: Array) -> Array:
        """Of each map with itself, summed over the skies: (ℓ′, input, output, bins)."""
        estimator = self.experiment.estimator
        pseudo = estimator.pseudo_spectra(maps[:, :, None])[:, 0, 0].astype(np.float64)
        binned = self.experiment.config.binning.average(estimator.from_pseudo(pseudo))
        return binned.reshape(len(ELLS), len(MODES), SKIES, *binned.shape[1:]).sum(axis=2)

    def crossed(self, parts: Sequence[Part]) -> Array:
        """The mean over pairs of different parts."""
        total, autos = np.zeros(()), np.zeros(())
        for observed in self.observer.observe(parts, self.skies, self.experiment.pixels):
            maps = self.observing.coadd("150", [(self.receiver, observed)])
            total, autos = total + maps, autos + self._bandpowers(maps)
        return (self._bandpowers(total.astype(np.float32)) - autos) / len(parts) / (len(parts) - 1)


def measure() -> dict[str, Any]:
    flight, start = Flight(), time.process_time()
    samples = [
        flight.crossed([Part(thin=flight.thin, key=(index,), side=side) for side in (0, 1)])
        for index in range(SAMPLE_PAIRS)
    ]
    seconds = (time.process_time() - start) / SAMPLE_PAIRS
    if not SAVED.exists():
        SAVED.parent.mkdir(exist_ok=True)
        start = time.process_time()
        whole = flight.crossed([Part(split) for split in range(SPLITS)])
        np.savez(SAVED, whole=whole, seconds=time.process_time() - start)
    saved, config = np.load(SAVED), flight.experiment.config
    figures: dict[str, Any] = {
        "thin": flight.thin,
        "seconds": {"whole": float(saved["seconds"]), "two_samples": seconds},
    }
    # In the input's own bin, as a share of the fiducial's power in the output spectrum.
    for source, output in (0, 0), (1, 1), (2, 2), (1, 2), (0, 1), (0, 2):
        block = figures[f"{SPECTRA[source]}→{SPECTRA[output]} percent"] = {"off": [], "error": []}
        for index, ell in enumerate(ELLS):
            own = int(np.searchsorted(config.binning.edges, ell, side="right")) - 1
            whole, cl = saved["whole"][index, :, :, own], flight.experiment.fiducial[:, ell]
            off = np.array(samples)[:, index, source, output, own] - whole[source, output]
            off *= 100 * cl[source] / (cl[output] * whole[output, output])
            block["off"].append(float(off.mean()))
            block["error"].append(float(off.std(ddof=1) / np.sqrt(len(off))))
    return figures


if __name__ == "__main__":
    harness.main(measure)

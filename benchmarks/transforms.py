"""From a spectrum to a masked sky's spectra at nside 512, beside healpy's synfast and anafast."""

import harness  # isort: skip

from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from modemix.config import parse_config
from modemix.experiment.experiment import Experiment
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.sky.theory import lcdm
from modemix.spectra import MIXED, MODES
from modemix.stages.__main__ import keep_freed_memory

NSIDE, LMAX, MAPS = 512, 800, 48


def measure() -> dict[str, Any]:
    keep_freed_memory()  # as in every job; it serves healpy too
    experiment = Experiment(parse_config({"nside": NSIDE, "lmax": LMAX}, "benchmark"), Path())
    cl, ones = lcdm()[:, : LMAX + 1], np.ones((3, LMAX + 1))

    def healpy() -> None:
        maps = hp.synfast(cl[:4], NSIDE, lmax=LMAX, new=True)
        hp.anafast(maps * experiment.weights[0], lmax=LMAX, iter=0)

    def ours(multipoles: Multipoles, modes: str) -> None:
        indices = range(MAPS // len(modes))
        if modes == MIXED:
            alm = gaussian_alm(cl, multipoles, [0], indices)
        else:
            alm = Gaussian().draw(multipoles, [0], indices)[None]
        skies = DrawnSkies(NSIDE, [Draws("", multipoles, indices, ones, lambda: alm)], modes, ones)
        maps = skies.render(experiment.pixels, slice(None))
        experiment.estimator.pseudo_spectra(maps.reshape(len(maps), 3, len(modes), -1))

    peer, *times = harness.fastest(
        healpy,
        lambda: ours(Multipoles(145, 146), MODES),
        lambda: ours(Multipoles(133, 158), MODES),
        lambda: ours(Multipoles(2, LMAX + 1), MIXED),
    )
    names = ("one_multipole", "one_bin", "every_multipole")
    return {
        "speedup_vs_healpy": {name: peer * MAPS / t for name, t in zip(names, times, strict=True)},
        "healpy_seconds_per_map": peer,
    }


if __name__ == "__main__":
    harness.main(measure)

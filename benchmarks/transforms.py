"""From a spectrum to a masked sky's spectra beside healpy's synfast and anafast, and ducc0."""

import harness  # isort: skip

from functools import partial
from pathlib import Path
from typing import Any

import ducc0
import healpy as hp
import numpy as np

from modemix.config import parse_config
from modemix.estimate.pseudo import cross_spectra
from modemix.experiment.experiment import Experiment
from modemix.files.maps.masks import box_mask
from modemix.grids import Healpix
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import Gaussian
from modemix.sky.skies import DrawnSkies, Draws, gaussian_alm
from modemix.sky.theory import lcdm
from modemix.sky.transform import Rings
from modemix.spectra import MIXED, MODES
from modemix.stages.__main__ import keep_freed_memory

NSIDE, LMAX, MAPS = 512, 800, 48


#: The nside, its lmax, and the maps in a batch.
SIZES = (512, 1000, 32), (1024, 2000, 8), (2048, 4000, 2)


def _shares_of_sky(grid: Healpix) -> dict[str, np.ndarray]:
    """The masks of the examples of real size."""
    return {
        "4%": box_mask(grid, (-50, 50), (-70, -42)),
        "15%": box_mask(grid, (-50, 100), (-58, -8)),
        "70%": box_mask(grid, (0, 360), (17.46, 90)) + box_mask(grid, (0, 360), (-90, -17.46)),
    }


def beside_ducc0(nside: int, lmax: int, batch: int) -> dict[str, list[float]]:
    """How many times faster than ducc0's single-precision transforms: one map, and a batch."""
    grid, multipoles, ones = Healpix(nside), Multipoles(0, lmax + 1), np.ones((3, lmax + 1))
    alm = gaussian_alm(lcdm(lmax), multipoles, [0], range(batch))
    options, masks = {"lmax": lmax, **grid.ring_geometry}, _shares_of_sky(grid)

    def peer() -> None:
        found, weights = [], masks["70%"].astype(np.float32)
        for rows, spin in ((slice(1), 0), (slice(1, 3), 2)):
            maps = ducc0.sht.synthesis(alm=alm[rows, :, 0], spin=spin, **options) * weights
            found += [*ducc0.sht.adjoint_synthesis(map=maps, spin=spin, **options)]
        hp.alm2cl(np.array(found, dtype=complex))

    def ours(pixels: np.ndarray, count: int) -> None:
        draws = Draws("", multipoles, range(count), ones, lambda: alm[..., :count])
        maps = DrawnSkies(grid, [draws], MIXED, ones).render(pixels, slice(None))
        cross_spectra(maps[:, :, None], Rings(grid, pixels), np.ones((2, len(pixels))), lmax)

    jobs = [(np.flatnonzero(mask > 0), count) for mask in masks.values() for count in (1, batch)]
    theirs, *times = harness.fastest(peer, *(partial(ours, *job) for job in jobs), repeats=1)
    ratios = [theirs * count / time for (_, count), time in zip(jobs, times, strict=True)]
    return {"ducc0 seconds": [theirs]} | dict(
        zip(masks, np.reshape(ratios, (3, 2)).tolist(), strict=True)
    )


def measure() -> dict[str, Any]:
    keep_freed_memory()  # as in every job; it serves the peers too
    return beside_healpy() | {f"nside {size[0]}": beside_ducc0(*size) for size in SIZES}


def beside_healpy() -> dict[str, Any]:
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

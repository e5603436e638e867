"""The fit's probabilities over 500 data sets with dust, in bands that are filtered differently."""

import harness  # isort: skip

from typing import Any

import healpy as hp
import numpy as np
from scipy.stats import kstest

import modemix
from modemix.sky.models import Dust, lcdm_with

SETS, DUST = 500, 5
#: Each receiver's band, and how many of the lowest m its filter takes from each ring.
RECEIVERS = {"a": (95, 5), "b": (150, 1)}


def ring_highpass(maps: np.ndarray, receiver: str) -> np.ndarray:
    nside, filtered = hp.npix2nside(maps.shape[-1]), np.empty_like(maps)
    for start, length in zip(*hp.ringinfo(nside, np.arange(1, 4 * nside))[:2], strict=True):
        ring = np.s_[..., start : start + length]
        kept = np.arange(length // 2 + 1) >= RECEIVERS[receiver][1]
        filtered[ring] = np.fft.irfft(kept * np.fft.rfft(maps[ring]), length)
    return filtered


def fits(nside: int, values: list[float]) -> dict[float, list[modemix.Fit]]:
    """For skies of each r. The fiducial has r = 0.03. Beams and bins scale with the pixels."""
    fwhm, top = 4800 / nside, 3 * nside
    config = {
        "nside": nside,
        "mask": {"ra": [0, 160], "dec": [-65, 5], "apodize": 20},
        "estimator": {"kind": "master", "purify_b": True},
        "bins": np.linspace(nside / 2, 2 * nside, 2 + nside // 8).astype(int),
        "buffer": nside,
        "sampling": "stratified",
        "realizations": 64,
        "interp": {"exact_below": 12},
        "pixel_window": False,
        "receivers": [{"name": n, "band": ghz, "fwhm": fwhm} for n, (ghz, _) in RECEIVERS.items()],
        "validation": {"lcdm": 200},
        "data": {"dust": DUST},
        "jobs": {"columns": 100, "realizations": 200},
    }
    matrices = modemix.measure(config, ring_highpass, progress=False)
    np.random.seed(0)  # noqa: NPY002
    rng = np.random.default_rng(0)

    def fitted(r: float) -> modemix.Fit:
        cmb, dust = (
            hp.synfast(cl[:4] + 1e-30, nside, fwhm=np.radians(fwhm / 60), new=True)
            for cl in (lcdm_with(r, top), Dust(DUST).spectra(top))
        )
        splits = {}
        for name, (ghz, _) in RECEIVERS.items():
            noise = rng.normal(0, nside / 800, (4, *cmb.shape))
            splits[ghz] = ring_highpass(cmb + Dust().scale(ghz) * dust + noise, name)
        return modemix.fit(modemix.analyze(config, splits, matrices=matrices))

    return {r: [fitted(r) for _ in range(SETS)] for r in values}


def figures(each: list[modemix.Fit], r: float) -> dict[str, float]:
    chances, off = np.array([[one.probability, one.r - r] for one in each]).T
    sigma = np.mean([one.r_error for one in each])
    return {
        "chi2 per degree of freedom": np.mean([one.chi2 for one in each])
        / each[0].degrees_of_freedom,
        "share below 0.01": np.mean(chances < 0.01),
        "share below 0.05": np.mean(chances < 0.05),
        "share with a warning": np.mean([bool(one.problem) for one in each]),
        "KS probability": kstest(chances, "uniform").pvalue,
        "bias of r in sigma": off.mean() / sigma,
        "sigma(r) over scatter": sigma / off.std(),
    }


def measure() -> dict[str, Any]:
    return {
        f"nside {nside}, r {r}": figures(each, r)
        for nside in (16, 32, 64)
        for r, each in fits(nside, [0, 0.03]).items()
    }


if __name__ == "__main__":
    harness.main(measure)

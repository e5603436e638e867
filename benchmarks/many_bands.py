"""The covariance, the fit and the likelihood files of up to 15 bands, on 70% of the sky.

The bands have one beam, so that one pair's matrices serve for all, and the sky cancels exactly from
their differences. The data are healpy's, with dust, less the mean of each ring.
"""

import harness  # isort: skip

import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import healpy as hp
import numpy as np
import yaml

import modemix
from modemix.config import parse_config
from modemix.native.timing import peak_megabytes
from modemix.sky.models import Dust

sys.path.append(str(harness.ROOT / "examples/real-size"))
from ring_means import reobserve

SATELLITE = yaml.safe_load((harness.ROOT / "examples/real-size/satellite.yaml").read_text())
FWHM, SPLITS, DUST, DEPTH = 30, 4, 5.0, 8


def settings_for(folder: Path, nside: int, bands: list[int]) -> dict[str, Any]:
    heights = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
    hp.write_map(folder / "mask.fits", np.abs(heights) > 0.3, coord="G", dtype="f4", overwrite=True)
    return {
        "nside": nside,
        "frame": "galactic",
        "mask": {"path": str(folder / "mask.fits"), "apodize": 10, "taper": "C2"},
        "bins": {"start": 2, "width": 10, "count": (3 * nside - 12) // 10},
        "estimator": SATELLITE["estimator"],
        "matrices": ["binned", "interp"],
        "max_maps": 300,
        "validation": {},
        "pixel_window": False,
        "receivers": [{"name": f"b{band}", "band": band, "fwhm": FWHM} for band in bands],
        "jobs": {"columns": 16},
    }


def splits_of(nside: int, bands: list[int], seed: int) -> dict[str, np.ndarray]:
    np.random.seed(seed)  # noqa: NPY002
    dust, rng, length = Dust(DUST), np.random.default_rng(seed), 3 * nside
    cmb, foreground = (
        hp.synfast(cl[:4, :length], nside, fwhm=np.radians(FWHM / 60), new=True)
        for cl in (modemix.lcdm(), dust.spectra(length))
    )
    sigma = DEPTH * SPLITS**0.5 / hp.nside2resol(nside, arcmin=True)
    noise = (sigma * rng.normal(size=(SPLITS, 3, 12 * nside**2)) for _ in bands)
    return {
        str(band): reobserve(cmb + dust.scale(band) * foreground + own, "")
        for band, own in zip(bands, noise, strict=True)
    }


def matrices_for(settings: dict[str, Any], kinds: dict[str, Any]) -> dict[str, Any]:
    """One pair's, as those of every pair."""
    plain = {kind: replace(one, info=one.info | {"config": {}}) for kind, one in kinds.items()}
    return dict.fromkeys(
        parse_config(settings | {"observer": "identity", "data": None}).pairs, plain
    )


def measure(nside: int = 64) -> dict[str, Any]:
    every, figures = [one["band"] for one in SATELLITE["receivers"]], {}
    with TemporaryDirectory() as name:
        folder = Path(name)
        one_band = settings_for(folder, nside, [100])
        kinds = modemix.measure(one_band, reobserve, progress=False)["100x100"]
        for count in (4, 8, 15):
            bands = [every[place] for place in np.linspace(0, 14, count).round().astype(int)]
            settings, splits = settings_for(folder, nside, bands), splits_of(nside, bands, 1)
            settings["data"], times = {"dust": DUST}, [time.process_time()]
            found = modemix.analyze(settings, splits, reobserve, matrices_for(settings, kinds))
            times.append(time.process_time())
            fit = modemix.fit(found)
            times.append(time.process_time())
            modemix.write_bandpower_folder(folder / f"{count}/bandpowers", found)
            modemix.write_likelihood(folder / f"{count}/likelihood", found)
            times.append(time.process_time())
            files = [path for path in (folder / str(count)).rglob("*") if path.is_file()]
            figures[f"{count} bands"] = {
                "seconds of analyze, fit and files": np.diff(times).tolist(),
                "megabytes of files": sum(path.stat().st_size for path in files) / 1e6,
                "peak megabytes": peak_megabytes(),
                "r and its error": [fit.r, fit.r_error],
                "chi2 and freedom": [fit.chi2, fit.degrees_of_freedom],
            }
    return figures


if __name__ == "__main__":
    harness.main(measure)

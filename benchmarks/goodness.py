"""The fit's probabilities over 500 data sets with foregrounds, in bands of unlike filters."""

import harness  # isort: skip

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import healpy as hp
import numpy as np
from scipy.stats import kstest

import modemix
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.on_request import InBlocks
from modemix.sky.bandpass import Bandpass
from modemix.sky.models import Dust, Synchrotron, lcdm_with

SETS, DUST, SYNCHROTRON = 500, 5, 1.5
#: Each receiver's band, and how many of the lowest m its filter takes from each ring.
RECEIVERS = {"a": (95, 5), "b": (150, 1), "c": (23, 0), "d": (353, 0)}
#: The noise of the outer bands over that of the others, at which they just detect a foreground.
_NOISIER = {23: 10, 353: 20}


def ring_highpass(maps: np.ndarray, receiver: str) -> np.ndarray:
    nside, filtered = hp.npix2nside(maps.shape[-1]), np.empty_like(maps)
    for start, length in zip(*hp.ringinfo(nside, np.arange(1, 4 * nside))[:2], strict=True):
        ring = np.s_[..., start : start + length]
        kept = np.arange(length // 2 + 1) >= RECEIVERS[receiver][1]
        filtered[ring] = np.fft.irfft(kept * np.fft.rfft(maps[ring]), length)
    return filtered


def one_filter(maps: np.ndarray, receiver: str) -> np.ndarray:
    return ring_highpass(maps, "a")


def top_hat(ghz: float) -> Bandpass:
    """30% wide, and 3% above its name."""
    return Bandpass(ghz * np.linspace(0.88, 1.18, 31), np.ones(31), ghz)


def data_sets(
    nside: int, folder: Path | None = None, observer: Any = ring_highpass, **changes: Any
) -> Any:
    """A function of r, which gives endless data sets. The fiducial has r = 0.03.

    With a `folder` for bandpasses there are four bands and synchrotron, and else two bands and dust
    alone. Beams and bins scale with the pixels.
    """
    fwhm, top = 4800 / nside, 3 * nside
    receivers = [{"name": n, "band": ghz, "fwhm": fwhm} for n, (ghz, _) in RECEIVERS.items()]
    foregrounds = [Dust(DUST), Synchrotron(SYNCHROTRON)] if folder else [Dust(DUST)]
    receivers = receivers if folder else receivers[:2]
    for one in receivers if folder else ():
        own, one["bandpass"] = top_hat(one["band"]), folder / f"{one['name']}.txt"
        np.savetxt(one["bandpass"], np.c_[own.frequencies, own.transmission])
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
        "receivers": receivers,
        "validation": {"lcdm": 200},
        "data": {one.name: one.amplitude for one in foregrounds},
        "jobs": {"columns": 100, "realizations": 200},
    } | changes
    matrices = modemix.measure(config, observer, progress=False)
    np.random.seed(0)  # noqa: NPY002
    rng = np.random.default_rng(0)

    def each(r: float) -> Iterator[modemix.Bandpowers]:
        while True:
            cmb, *others = (
                hp.synfast(cl[:4] + 1e-30, nside, fwhm=np.radians(fwhm / 60), new=True)
                for cl in (lcdm_with(r, top), *(one.spectra(top) for one in foregrounds))
            )
            splits = {}
            for one in receivers:
                ghz = one["band"]
                scales = [kind.scale(top_hat(ghz) if folder else ghz) for kind in foregrounds]
                noise = rng.normal(0, nside / 800 * _NOISIER.get(ghz, 1), (4, *cmb.shape))
                sky = cmb + np.tensordot(scales, others, 1)
                splits[ghz] = observer(sky + noise, one["name"])
            yield modemix.analyze(config, splits, matrices=matrices)

    return each


def fits(nside: int, values: list[float]) -> dict[float, list[modemix.Fit]]:
    """For skies of each r, with dust alone."""
    sets = data_sets(nside)
    return {r: [*map(modemix.fit, islice(sets(r), SETS))] for r in values}


def without_autos(found: modemix.Bandpowers, *bands: str) -> modemix.Bandpowers:
    """As if these bands had one map each."""
    layout = Layout(len(found.bands))
    lost = [place for place, (a, b) in enumerate(found.pairs.values()) if a == b and a in bands]
    kept, cl = np.flatnonzero(~np.isin(layout.pair, lost)), found.cl.copy()
    cl[lost] = np.nan
    blocks = (found._in_blocks(total=total).some(kept) for total in (False, True))
    alone, total = (InBlocks(one, layout.symmetric) for one in blocks)
    info = found.info | {"single_maps": list(bands)}
    return found._with(cl=cl, covariance=alone, total_covariance=total, info=info)


def with_synchrotron(sets: Iterator[modemix.Bandpowers], count: int) -> dict[str, list[Any]]:
    """Each way of fitting data sets of four bands."""
    each = [
        {
            "both foregrounds": modemix.fit(found),
            "free beta": modemix.fit(found, free_beta=True),
            "one map at 23 GHz": modemix.fit(without_autos(found, "23")),
        }
        for found in islice(sets, count)
    ]
    return {way: [one[way] for one in each] for way in each[0]}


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
    found = {}
    for name, observer in (("one filter", one_filter), ("unlike filters", ring_highpass)):
        with TemporaryDirectory() as folder:
            ways = with_synchrotron(data_sets(16, Path(folder), observer)(0.03), SETS)
        found |= {f"four bands, {name}, {way}": figures(each, 0.03) for way, each in ways.items()}
    return found | {
        f"nside {nside}, r {r}": figures(each, r)
        for nside in (16, 32, 64)
        for r, each in fits(nside, [0, 0.03]).items()
    }


if __name__ == "__main__":
    harness.main(measure)

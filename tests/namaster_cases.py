"""Seeded maps and masks, and what NaMaster makes of them. Run this file to store that anew."""

import functools
from pathlib import Path

import healpy as hp
import namaster
import numpy as np

from modemix.files.maps.masks import box_mask
from modemix.sky.theory import lcdm

STORED = Path(__file__).parent / "data/namaster-reference/outputs.npz"
#: Where it is installed NaMaster is also called, on finer maps with another seed.
SOURCES = {"stored": 16} | ({"called": 32} if namaster.PYTHON else {})
EDGES = [4, 14, 26, 38]
#: Temperature's patch holds a pole, where iterations matter most.
MASKS = {
    "temperature": {"ra": [0, 120], "dec": [-90, 0], "apodize": 15, "taper": "C2"},
    "polarization": {"ra": [-20, 80], "dec": [-60, 10], "apodize": 20, "taper": "C1"},
}
#: Our estimator's settings, and `bin_weights`.
CASES = {
    "plain": ({}, "uniform"),
    "iterated": ({"iterations": 3}, "dl"),
    "iterated to nlmax": ({"iterations": 3, "nlmax": 40, "iterations_mask": 0}, "uniform"),
    "pure B": ({"purify_b": True}, "dl"),
    "pure B, iterated": ({"purify_b": True, "iterations": 3}, "uniform"),
    "pure E": ({"purify_e": True, "nlmax": 40}, "uniform"),
    "both pure, iterated": ({"purify_e": True, "purify_b": True, "iterations": 3}, "dl"),
}
#: For whole runs: the default patch with a 10° taper. Only the windows at these inputs are kept.
PATCH = {"nside": 64, "mask": {"apodize": 10}, "bins": [8, 33, 58]}
NODES = [2, 9, 20, 57]


@functools.cache
def maps(nside):
    """Two correlated ΛCDM skies, (2, 3, npix)."""
    rng, lmax = np.random.default_rng(nside), 3 * nside - 1
    ell, m = hp.Alm.getlm(lmax)
    white = rng.normal(size=(2, 3, len(ell))) + 1j * (m > 0) * rng.normal(size=(2, 3, len(ell)))
    white[:, 1] += 0.4 * white[:, 0]
    white[1] += 2 * white[0]
    return np.array([hp.alm2map(one * np.sqrt(lcdm()[:3, ell] / 2), nside) for one in white])


def _tapered(nside, *boxes):
    jobs = [
        {"mask": box_mask(nside, box["ra"], box["dec"]), "radius": box["apodize"]}
        | {"taper": box["taper"]}
        for box in boxes
    ]
    return np.array(namaster.call(*((namaster.tapered, job) for job in jobs)))


def _job(masks, edges, settings, weights):
    """NaMaster keeps its own defaults wherever it can."""
    nside = hp.npix2nside(masks.shape[1])
    names = {"iterations": "n_iter", "iterations_mask": "n_iter_mask", "nlmax": "lmax"}
    options = {"n_iter": 0, "lmax": 3 * nside - 1}
    options |= {names.get(key, key): value for key, value in settings.items()}
    if any(key.startswith("purify") for key in options):
        options["lmax_mask"] = options["lmax"]
    given = {"masks": masks, "maps": maps(nside), "edges": edges, "dl": weights == "dl"}
    return namaster.analysis, given | options


def _called(nside):
    masks = _tapered(nside, *MASKS.values())
    results = namaster.call(*(_job(masks, EDGES, *case) for case in CASES.values()))
    named = zip(CASES, results, strict=True)
    return {"masks": masks} | {f"{case}/{key}": one[key] for case, one in named for key in one}


def _patch_windows():
    box = {"ra": [18, 80], "dec": [-55, -15], "apodize": 10, "taper": "C1"}
    masks, cases = _tapered(PATCH["nside"], box, box), ("plain", "pure B")
    results = namaster.call(*(_job(masks, PATCH["bins"], CASES[c][0], "uniform") for c in cases))
    return {f"patch/{c}": one["windows"][..., NODES] for c, one in zip(cases, results, strict=True)}


@functools.cache
def outputs(source):
    if source == "called":
        return _called(SOURCES[source])
    with np.load(STORED) as stored:
        return dict(stored)


def config(source, case):
    settings, weights = CASES[case]
    analysis = {"nside": SOURCES[source], "mask": MASKS, "bins": EDGES, "bin_weights": weights}
    return analysis | {"estimator": {"kind": "master"} | settings}


if __name__ == "__main__":
    np.savez_compressed(STORED, **_called(SOURCES["stored"]), **_patch_windows())

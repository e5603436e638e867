"""Seeded CAR maps from pixell, and what NaMaster makes of them. Run this to store that anew."""

import functools
from itertools import product
from pathlib import Path

import namaster
import numpy as np
from pixell import curvedsky, enmap

from modemix.sky.theory import lcdm

STORED = Path(__file__).parent / "data/namaster-car/outputs.npz"
#: Rings from pole to pole. Where it is installed NaMaster is also called, with another seed.
SOURCES = {"stored": 60} | ({"called": 72} if namaster.PYTHON else {})
EDGES = [4, 14, 26, 38]
#: Each is a variant, and shares of the rows and columns of pixell's whole sky. All cross RA = 0.
#: NaMaster gives the two on Fejér rings the weights of different neighbours.
GRIDS = {
    "fejer": ("fejer1", (0.1, 0.6), (0.25, 0.65)),
    "fejer, RA rising": ("fejer1", (0.15, 0.7), (0.7, 0.3)),
    "cc, from the north to a pole": ("cc", (0.55, 0), (0.2, 0.6)),
}
CASES = {
    "plain": {"nlmax": 40},
    "iterated": {"iterations": 3},
    "pure B": {"purify_b": True},
    "pure B, iterated": {"purify_b": True, "iterations": 3, "nlmax": 40},
}


def geometry(steps, variant, rows, columns):
    """Shares that fall reverse an axis."""
    whole = enmap.zeros(*enmap.fullsky_geometry(res=np.pi / steps, variant=variant))
    cuts = [
        np.sort(np.multiply(shares, length).astype(int))
        for shares, length in zip((rows, columns), whole.shape, strict=True)
    ]
    part = whole[slice(*cuts[0]), slice(*cuts[1])]
    return part[:: 1 if rows[0] < rows[1] else -1, :: 1 if columns[0] < columns[1] else -1].geometry


def white_alm(rng, lmax, *shape):
    """In healpy's order, and each one's ℓ."""
    m, ell = np.triu_indices(lmax + 1)
    return rng.normal(size=(*shape, len(m))) + 1j * (m > 0) * rng.normal(size=(*shape, len(m))), ell


@functools.cache
def inputs(source, grid):
    """Smooth masks for T and P, and two correlated ΛCDM skies, with a WCS as files round it."""
    steps = SOURCES[source]
    shape, wcs = geometry(steps, *GRIDS[grid])
    wcs = type(wcs)(wcs.to_header())
    white, ell = white_alm(np.random.default_rng(steps), steps, 2, 3)
    white[:, 1] += 0.4 * white[:, 0]
    white[1] += 2 * white[0]
    maps = [
        curvedsky.alm2map(one * np.sqrt(lcdm()[:3, ell] / 2), enmap.zeros((3, *shape), wcs))
        for one in white
    ]
    y, x = (np.sin(np.linspace(0, np.pi, length)) for length in shape)
    return enmap.enmap([np.outer(y + 0.2, x), np.outer(y, x) ** 2], wcs), maps


def _job(source, grid, case):
    """NaMaster keeps its own defaults wherever it can."""
    masks, maps = inputs(source, grid)
    names = {"iterations": "n_iter", "nlmax": "lmax"}
    options = {"n_iter": 0, "lmax": int(np.pi / np.radians(np.abs(masks.wcs.wcs.cdelt).min()))}
    options |= {names.get(key, key): value for key, value in CASES[case].items()}
    if "purify_b" in options:
        options["lmax_mask"] = options["lmax"]
    given = {"masks": np.array(masks), "maps": np.array(maps), "edges": EDGES, "dl": False}
    return namaster.analysis, given | options | {"header": dict(masks.wcs.to_header())}


def _called(source):
    names = list(product(GRIDS, CASES))
    results = zip(names, namaster.call(*(_job(source, *name) for name in names)), strict=True)
    return {"/".join([*name, key]): one[key] for name, one in results for key in one}


@functools.cache
def outputs(source):
    if source == "called":
        return _called(source)
    with np.load(STORED) as stored:
        return dict(stored)


if __name__ == "__main__":
    np.savez_compressed(STORED, **{key: np.float32(one) for key, one in _called("stored").items()})

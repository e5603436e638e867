"""Thin samples whose common mode is from witnesses, against all the detectors of their sweeps."""

import harness  # isort: skip

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import healpy as hp
import numpy as np

import modemix
from modemix.bins import Bins
from modemix.files.maps.masks import box_mask
from modemix.grids import Healpix
from modemix.observe.interface import MapSkies, Part
from modemix.observe.kind import Setup
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.scans.ground import GroundScan, GroundSurvey
from modemix.sky.edges import apodize

NSIDE, SKIES, BINS = 32, 16, Bins((6, 20, 40, 65))
FILTERS = [{"kind": "polynomial", "order": 1}, "common_mode", {"kind": "ground", "order": 3}]


def write_survey(path: Path, observations: int, detectors: int) -> None:
    """A tenth of the samples is flagged, weights differ by 10, and a fifth of the pairs is cut."""
    slow = {"scan_speed": 0.1, "sample_rate": 0.1, "flagged": 0.1, "demodulated": True}
    scan = GroundScan(GroundSurvey(observations=observations, detectors=detectors, **slow), "a")
    rng, pairs = np.random.default_rng(0), np.arange(detectors // 2)

    def observation(index: int) -> modemix.Block:
        block = scan.observation(index, pairs)
        weights = 10 ** rng.random(len(pairs)) * (rng.random(len(pairs)) > 0.2)
        plane = replace(block.detectors, weight=block.detectors.weight * np.repeat(weights, 3))
        return replace(block, detectors=plane)

    modemix.write_pointing(path, map(observation, range(observations)))


def ratios(path: Path, thin: int, turns: int) -> dict[str, Any]:
    """The samples' cross-spectra over those of the data's two halves: (TT | EE | BB, bins)."""
    grid, length = Healpix(NSIDE), BINS.edges[-1]
    mask = apodize(box_mask(grid, (22, 76), (-52, -18)), 8)
    np.random.seed(0)  # noqa: NPY002
    cl = modemix.dust(length)[:4]
    skies = MapSkies(np.array([hp.synfast(cl, NSIDE, new=True) for _ in range(SKIES)]))
    pixels, setup = np.flatnonzero(mask), Setup("a", grid, path.parent)

    def power(filters: list[Any], thin: int, turn: int) -> np.ndarray:
        kind, maps = TimestreamKind(pointing=str(path), filters=filters), []
        parts = [Part(thin=thin, key=(turn,), side=side) for side in (0, 1)]
        for found in kind.parts_observer({setup: 1}).observe(parts, skies, pixels):
            maps.append(np.zeros((SKIES, 3, grid.count)))
            maps[-1][..., pixels] = (kind.inverse(found.normal) @ found.maps).T * mask[pixels]
        each = [hp.anafast(*two, lmax=length, iter=0)[:3] for two in zip(*maps, strict=True)]
        return BINS.average(np.mean(each, axis=0))

    whole = power(FILTERS, 2, 0)
    found = np.array([power(FILTERS, thin, turn) for turn in range(turns)]) / whole
    return {
        "ratio": found.mean(axis=0),
        "error": found.std(axis=0, ddof=1) / turns**0.5,
        "without_common_mode": power(FILTERS[::2], thin, 0) / whole,
    }


def measure() -> dict[str, Any]:
    with TemporaryDirectory() as folder:
        write_survey(path := Path(folder) / "pointing.h5", 240, 200)
        found = ratios(path, 50, 12)
    return {
        name: dict(zip(modemix.SPECTRA, (100 * (one - (name != "error"))).tolist(), strict=False))
        for name, one in found.items()
    }


if __name__ == "__main__":
    harness.main(measure)

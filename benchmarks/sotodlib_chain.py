"""A small telescope's chain beside sotodlib's own projection, filters and binning, at 200 Hz.

Our time holds all the work: reading the pointing file, the pointing, the filters' set-up, scanning,
filtering and binning. sotodlib's leaves out its boresight, its weight map and the first call's
set-up. Times are those of the processor.
"""

import harness  # isort: skip

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import yaml

import modemix
from modemix.observe.interface import MapSkies
from modemix.observe.timestream.kernel import empty_tiles
from modemix.observe.timestream.kind import TimestreamKind
from modemix.observe.timestream.observer import Timestream
from modemix.observe.timestream.pointing_file import PointingFile

EXAMPLE = harness.ROOT / "examples/observers/sotodlib"
sys.path.append(str(EXAMPLE))
import preprocess as pipeline  # noqa: E402

NSIDE, MAPS, DETECTORS, MINUTES, RATE, SPIN = 256, 128, 16, 10, 200, 2
#: sotodlib keeps every sample.
DECIMATIONS = 1, 4


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _power(maps: np.ndarray) -> np.ndarray:
    """TT, EE and BB in six bins, from ℓ = 30 to 330."""
    return hp.anafast(maps, lmax=329, iter=0)[:3, 30:].reshape(3, 6, -1).sum(axis=2)


def measure() -> dict[str, Any]:
    obs = pipeline.observation(2.2, 125, detectors=DETECTORS, minutes=MINUTES, rate=RATE, spin=SPIN)
    samples, pointing = obs.dets.count * obs.samps.count, pipeline.projection(obs, NSIDE)
    np.random.seed(0)  # noqa: NPY002
    cl = modemix.lcdm()[:4, : 3 * NSIDE] * hp.gauss_beam(np.radians(0.5), 3 * NSIDE - 1) ** 2
    sky = hp.synfast(cl, NSIDE, new=True)

    def by_sotodlib() -> np.ndarray:
        pipeline.preprocess(copy := pipeline.scan(obs, pointing, sky))
        return pipeline.binned(copy, pointing)

    weights = pointing.to_weights(comps="T", det_weights=obs.det_weights)[0, 0]
    seen, expected = np.flatnonzero(weights), by_sotodlib() / np.where(weights > 0, weights, np.inf)
    theirs = min(_seconds(by_sotodlib) for _ in range(2)) / samples
    figures: dict[str, Any] = {"sotodlib, ns per sample per map": 1e9 * theirs}
    first, *others = yaml.safe_load((EXAMPLE / "reference.yaml").read_text())["observer"]["filters"]
    with tempfile.TemporaryDirectory() as folder:
        pipeline.write_pointing(obs, path := Path(folder) / "pointing.h5")
        for decimate in DECIMATIONS:
            chain = TimestreamKind(filters=[first | {"decimate": decimate}, *others]).chain
            observer = Timestream(PointingFile(path), NSIDE, filters=chain.filters)
            found = np.zeros_like(expected)
            found[:, seen] = observer.observe(MapSkies(sky[None]), seen)[:, :, 0].T
            both = found.any(axis=0)
            skies = observer.render(MapSkies(sky[None]))[..., :1]
            tiles, binned = (empty_tiles(n, MAPS) for n in (skies.shape[1], len(seen)))
            tiles[:] = skies
            ours = _seconds(lambda: observer.add_filtered(tiles, binned, seen))  # noqa: B023
            figures[f"decimate {decimate}"] = {
                "ns per sample per map": 1e9 * ours / samples / MAPS,
                f"times faster on {MAPS} maps": theirs * samples * MAPS / ours,
                "rms difference of I, Q, U": [
                    float((one - other)[both].std() / other[both].std())
                    for one, other in zip(found, expected, strict=True)
                ],
                "largest difference in TT, EE, BB": (
                    np.abs(_power(found) / _power(expected) - 1).max(axis=1).tolist()
                ),
            }
    return figures


if __name__ == "__main__":
    harness.main(measure)

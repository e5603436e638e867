"""A toy pipeline, which removes the mean of each ring of constant declination.

As a function:     ring_filter.py:reobserve
Once per map:      python ring_filter.py INPUT.fits OUTPUT.fits
Once per batch:    python ring_filter.py MANIFEST.json
"""

import json
import sys
from pathlib import Path

import healpy as hp
import numpy as np


def reobserve(maps, receiver):
    """Filter RING maps of shape (n, 3, npix). This toy treats all receivers alike."""
    nside = hp.npix2nside(maps.shape[-1])
    starts, lengths, *_ = hp.ringinfo(nside, np.arange(1, 4 * nside))
    means = np.add.reduceat(maps, starts, axis=-1) / lengths
    return maps - np.repeat(means, lengths, axis=-1)


def reobserve_file(source, target, receiver=None):
    sky = hp.read_map(source, field=(0, 1, 2), dtype=np.float64)
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    hp.write_map(target, reobserve(sky[None], receiver)[0], dtype=np.float32, overwrite=True)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        for entry in json.loads(Path(sys.argv[1]).read_text())["maps"]:
            reobserve_file(entry["input"], entry["output"], entry["receiver"])
    else:
        reobserve_file(*sys.argv[1:])

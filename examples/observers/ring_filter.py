"""A toy pipeline, which removes the mean of each ring of constant declination.

As a function:     ring_filter.py:reobserve
Once per map:      python ring_filter.py INPUT.fits OUTPUT.fits
Once per batch:    python ring_filter.py MANIFEST.json
"""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits


def reobserve(maps, receiver):
    """Filter RING maps of shape (n, 3, npix). This toy treats all receivers alike."""
    nside = round((maps.shape[-1] / 12) ** 0.5)
    ring = np.arange(1, 4 * nside)
    lengths = 4 * np.minimum(nside, np.minimum(ring, 4 * nside - ring))
    means = np.add.reduceat(maps, np.cumsum(lengths) - lengths, axis=-1) / lengths
    return maps - np.repeat(means, lengths, axis=-1)


def reobserve_file(source, target, receiver=None):
    """healpy's read_map and write_map work too, but it takes a second to import."""
    table, header = fits.getdata(source, header=True)
    sky = np.array([table.field(stokes) for stokes in range(3)], dtype=np.float64)
    for stokes, values in enumerate(reobserve(sky[None], receiver)[0]):
        table.field(stokes)[:] = values
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(target, table, header, overwrite=True)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        for entry in json.loads(Path(sys.argv[1]).read_text())["maps"]:
            reobserve_file(entry["input"], entry["output"], entry["receiver"])
    else:
        reobserve_file(*sys.argv[1:])

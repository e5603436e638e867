"""A stand-in for your own pipeline, on HEALPix maps: it takes the mean off every ring."""

import healpy as hp
import numpy as np


def reobserve(maps, receiver):
    """Skies (n, 3, npix) are changed in place, since they can be large."""
    nside = hp.npix2nside(maps.shape[-1])
    for start, length in zip(*hp.ringinfo(nside, np.arange(1, 4 * nside))[:2], strict=True):
        ring = maps[..., start : start + length]
        ring -= ring.mean(axis=-1, keepdims=True)
    return maps

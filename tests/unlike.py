"""Pipelines of other instruments, for the tests."""

import healpy as hp
import numpy as np

GAINS = {0: 0.7, 1: 1.2}
WMAP_MASK = "/usr/share/healpy/test/data/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
#: Twice the angle by which the polarization is turned.
TURN = 0.3


def two_gains(maps, receiver, split):
    return GAINS[split] * maps


def turned(maps, receiver):
    """Q + iU times exp(i · TURN), in the receiver of that name alone."""
    if receiver != "turned":
        return maps
    t, q, u = np.moveaxis(maps, 1, 0)
    return np.stack(
        [t, np.cos(TURN) * q - np.sin(TURN) * u, np.sin(TURN) * q + np.cos(TURN) * u], 1
    )


def less_ring_means(maps, receiver, used=1):
    """The means are of the pixels that are `used`."""
    nside, used = hp.npix2nside(maps.shape[-1]), np.broadcast_to(used, maps.shape[-1])
    starts, lengths, *_ = hp.ringinfo(nside, np.arange(1, 4 * nside))
    sums, counts = (np.add.reduceat(one, starts, axis=-1) for one in (maps * used, used))
    return maps - np.repeat(sums / np.maximum(counts, 1), lengths, axis=-1)


def beside_the_galaxy(maps, receiver):
    """As real filters do, it does not spread the Galaxy along the rings."""
    return less_ring_means(maps, receiver, hp.read_map(WMAP_MASK, dtype=float))

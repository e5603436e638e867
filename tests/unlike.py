"""Pipelines of other instruments, for the tests."""

import healpy as hp
import numpy as np

GAINS = {0: 0.7, 1: 1.2}
#: The turn of the polarization, twice its angle, and the leakage from T into Q.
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


def less_ring_means(maps, receiver):
    nside = hp.npix2nside(maps.shape[-1])
    starts, lengths, *_ = hp.ringinfo(nside, np.arange(1, 4 * nside))
    return maps - np.repeat(np.add.reduceat(maps, starts, axis=-1) / lengths, lengths, axis=-1)

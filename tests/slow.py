"""Stand-ins for a real pipeline, which note each map that they are asked for."""

import hashlib
import os
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.linalg import block_diag


def _noted(maps, *names):
    """Append each sky to the file $ASKED, and fail once that holds $MOST of them."""
    if path := os.environ.get("ASKED"):
        done = Path(path).read_text().splitlines() if Path(path).exists() else []
        if len(done) + len(maps) > int(os.environ.get("MOST", 10**9)):
            raise RuntimeError("out of time")
        done += [f"{hashlib.sha1(sky.tobytes()).hexdigest()} {names}" for sky in maps]
        Path(path).write_text("".join(f"{line}\n" for line in done))
    return maps


@cache
def _projection(nside, highest):
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    x = (np.degrees(phi) - 50 + 180) % 360 - 180
    pixels = np.flatnonzero((np.abs(np.degrees(theta) - 125) < 30) & (np.abs(x) < 45))
    rings = np.split(x[pixels] / 45, 1 + np.flatnonzero(np.diff(theta[pixels])))
    bases = (np.linalg.qr(np.polynomial.legendre.legvander(one, highest))[0] for one in rings)
    return pixels, block_diag(*(np.eye(len(basis)) - basis @ basis.T for basis in bases))


def less_polynomials(maps, highest):
    """Take polynomials in longitude off each ring, within 45° of RA = 50°."""
    pixels, matrix = _projection(hp.npix2nside(maps.shape[-1]), highest)
    observed = np.zeros_like(maps)
    observed[..., pixels] = maps[..., pixels] @ matrix
    return observed


def stand_in(maps, receiver):
    return less_polynomials(maps, 1)


def real(maps, receiver):
    """The stand-in, with a gain, a turn of the polarization, and leakage from T."""
    t, q, u = np.moveaxis(less_polynomials(_noted(maps, receiver), 1), 1, 0)
    return 0.95 * np.stack([t, q + 0.1 * u + 0.002 * t, u - 0.1 * q], axis=1)


def harsh(maps, receiver):
    return less_polynomials(maps, 5)


def affine(maps, receiver):
    return real(maps, receiver) - np.random.default_rng(0).normal(size=maps.shape[1:])


def affine_splits(maps, receiver, split):
    offset = np.random.default_rng(split).normal(size=maps.shape[1:])
    return (1 + split) * _noted(maps, receiver, split) - offset

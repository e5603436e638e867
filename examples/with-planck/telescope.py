"""A telescope that scans along declination, and removes a polynomial from each scan."""

from functools import cache

import healpy as hp
import numpy as np
from scipy.sparse import block_diag

#: Of each split: the polynomial's order, and the middle of its scans in RA.
SPLITS = [(1, 50), (2, 60), (1, 60), (3, 55)]
HALF_WIDTH = 80


@cache
def _removed(nside, split):
    """The pixels that a split sees, and the polynomials that it loses there."""
    order, middle = SPLITS[split]
    ra, dec = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)
    x = ((ra - middle + 180) % 360 - 180) / HALF_WIDTH
    seen = np.flatnonzero((np.abs(x) < 1) & (dec > -78) & (dec < 10))
    scans = np.split(x[seen], 1 + np.flatnonzero(np.diff(dec[seen])))
    bases = [np.linalg.qr(np.polynomial.legendre.legvander(scan, order))[0] for scan in scans]
    return seen, block_diag(bases, format="csr")


def observe(maps, receiver, split):
    """From skies (n, 3, npix) to the maps of one split."""
    seen, basis = _removed(hp.npix2nside(maps.shape[-1]), split)
    values, observed = maps[..., seen].reshape(-1, len(seen)), np.zeros_like(maps)
    observed[..., seen] = (values - values @ basis @ basis.T).reshape(len(maps), 3, -1)
    return observed

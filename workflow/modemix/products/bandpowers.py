"""Corrected bandpowers as FITS, with the full six-by-six windows."""

from pathlib import Path

import numpy as np

from modemix.bandpowers.correct import Bandpowers
from modemix.bins import Bins
from modemix.products.fits import open_product, write_product

_CONTENT = "bandpowers"
_ARRAYS = ("cl", "covariance", "matrix_error", "observed", "windows", "offset")


def write_bandpowers(path: str | Path, bandpowers: Bandpowers) -> None:
    bins = bandpowers.bins
    arrays = {name.upper(): getattr(bandpowers, name) for name in _ARRAYS}
    arrays |= {"ELL": bins.centers, "EDGES": np.array(bins.edges)}
    info = bandpowers.info | {"pairs": bandpowers.pairs}
    write_product(path, _CONTENT, arrays, info, WEIGHTS=bins.weighting, BUNIT="uK^2")


def read_bandpowers(path: str | Path) -> Bandpowers:
    """Read the corrected bandpowers of a run whose config has `data`.

    Parameters
    ----------
    path
        A FITS file, such as `results/bandpowers/bandpowers.fits`.

    Returns
    -------
    Bandpowers
        For every pair of bands, with their covariance and windows.

    Raises
    ------
    InputError
        If the file is missing, does not hold bandpowers, or is from a newer modemix.
    """
    with open_product(path, _CONTENT) as (header, arrays, info):
        return Bandpowers(
            pairs={name: (one, two) for name, (one, two) in info.pop("pairs").items()},
            bins=Bins(tuple(arrays["EDGES"]), header["WEIGHTS"]),
            info=info,
            **{name: arrays[name.upper()] for name in _ARRAYS},
        )

"""Corrected bandpowers as FITS, with the full six-by-six windows."""

from pathlib import Path

import numpy as np

from modemix.bandpowers.nulls import NullTest
from modemix.bandpowers.result import Asymmetry, Bandpowers
from modemix.bins import Bins
from modemix.products.fits import open_product, write_product

_CONTENT = "bandpowers"
#: Version 1 has the `_ARRAYS` alone.
FORMAT_VERSION = 2
_ARRAYS = ("cl", "covariance", "matrix_error", "observed", "windows", "offset")
_OPTIONAL = ("total_covariance", "noise", "leaked", "fiducial", "function_windows")
_ASYMMETRY = ("ASYMMETRY", "ASYMMETRY_COVARIANCE", "ASYMMETRY_TOTAL_COVARIANCE")


def write_bandpowers(path: str | Path, bandpowers: Bandpowers) -> None:
    """Save bandpowers, with their covariances, windows and null tests, for `read_bandpowers`.

    Parameters
    ----------
    path
        The FITS file to write or replace. Its folder is made if need be.
    bandpowers
        From `analyze` or `read_bandpowers`.
    """
    bins, nulls = bandpowers.bins, bandpowers.nulls
    named = {name.upper(): getattr(bandpowers, name) for name in (*_ARRAYS, *_OPTIONAL)}
    arrays = {name: array for name, array in named.items() if array is not None}
    arrays |= {"ELL": bins.centers, "EDGES": np.array(bins.edges)}
    arrays["NULLS"] = np.array([one.cl for one in nulls.values()])
    arrays["NULL_COVARIANCE"] = np.array([one.covariance for one in nulls.values()])
    if bandpowers.asymmetry:
        arrays |= zip(_ASYMMETRY, vars(bandpowers.asymmetry).values(), strict=True)
    groups = {name: one.group for name, one in nulls.items()}
    info = bandpowers.info | {"pairs": bandpowers.pairs, "null_tests": groups}
    cards = {"WEIGHTS": bins.weighting, "BUNIT": "uK^2"}
    write_product(path, _CONTENT, arrays, info, version=FORMAT_VERSION, **cards)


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
    with open_product(path, _CONTENT, newest=FORMAT_VERSION) as (header, arrays, info):
        nulls = {
            name: NullTest(tuple(group), arrays["NULLS"][index], arrays["NULL_COVARIANCE"][index])
            for index, (name, group) in enumerate(info.pop("null_tests", {}).items())
        }
        has_asymmetry = _ASYMMETRY[0] in arrays
        return Bandpowers(
            pairs={name: (one, two) for name, (one, two) in info.pop("pairs").items()},
            bins=Bins(tuple(arrays["EDGES"]), header["WEIGHTS"]),
            info=info,
            nulls=nulls,
            asymmetry=Asymmetry(*(arrays[name] for name in _ASYMMETRY)) if has_asymmetry else None,
            **{name: arrays[name.upper()] for name in _ARRAYS},
            **{name: arrays[name.upper()] for name in _OPTIONAL if name.upper() in arrays},
        )

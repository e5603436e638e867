"""Corrected bandpowers as FITS, with the full six-by-six windows."""

from pathlib import Path
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import NullTest
from modemix.bandpowers.on_request import InBlocks
from modemix.bandpowers.orders import OrderWindows
from modemix.bandpowers.result import Asymmetry, Bandpowers, covariance_fields
from modemix.bins import Bins
from modemix.products.fits import open_product, write_product

_CONTENT = "bandpowers"
#: Version 1 has the `_ARRAYS` alone, and version 3 `_BLOCKS` in place of the dense covariances.
#: Version 4 has either, all the `_OF_NULLS`, any `_ORDERS`, and NaN for a band of one map.
FORMAT_VERSION, BLOCKS_VERSION, NEWEST_VERSION = 2, 3, 4
_OF_NULLS = "NULLS", "NULL_COVARIANCE", "NULL_EXPECTED", "NULL_SPREAD"
_ORDERS = "ASYMMETRY_WINDOWS", "WINDOWS_ON_ASYMMETRY", "ASYMMETRY_OFFSET"
_BLOCKS = "COVARIANCE_BLOCKS", "TOTAL_COVARIANCE_BLOCKS"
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
    own, asymmetry = vars(bandpowers), bandpowers.asymmetry
    has_blocks = all(isinstance(own[name], InBlocks) for name in ("covariance", "total_covariance"))
    names = [name for name in (*_ARRAYS, *_OPTIONAL) if not (has_blocks and "covariance" in name)]
    named = {name.upper(): getattr(bandpowers, name) for name in names}
    arrays = {name: array for name, array in named.items() if array is not None}
    if has_blocks:
        alone, total = own["covariance"].blocks, own["total_covariance"].blocks
        arrays |= {_BLOCKS[0]: alone.values, _BLOCKS[1]: total.values, "SLOTS": total.slots}
    arrays |= {"ELL": bins.centers, "EDGES": np.array(bins.edges)}
    for name, part in zip(_OF_NULLS, ("cl", "covariance", "expected", "spread"), strict=True):
        if all(getattr(one, part) is not None for one in nulls.values()):
            arrays[name] = np.array([getattr(one, part) for one in nulls.values()])
    ordered = asymmetry.windows if asymmetry else {}
    each = zip(*(vars(one).values() for one in ordered.values()), strict=True)
    arrays |= zip(_ORDERS, map(np.array, each), strict=False)
    if asymmetry:
        arrays[_ASYMMETRY[0]] = asymmetry.values
    if asymmetry and not has_blocks:
        arrays |= {_ASYMMETRY[1]: asymmetry.covariance, _ASYMMETRY[2]: asymmetry.total_covariance}
    groups = {name: one.group for name, one in nulls.items()}
    info = bandpowers.info | {"pairs": bandpowers.pairs, "null_tests": groups}
    info |= {"ordered": [*ordered]} if ordered else {}
    cards = {"WEIGHTS": bins.weighting, "BUNIT": "uK^2"}
    version = BLOCKS_VERSION if has_blocks else FORMAT_VERSION
    version = NEWEST_VERSION if "splits_by_band" in info else version
    write_product(path, _CONTENT, arrays, info, version=version, **cards)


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
    with open_product(path, _CONTENT, newest=NEWEST_VERSION) as (header, arrays, info):
        of_nulls = [arrays[name] for name in _OF_NULLS if name in arrays]
        windows = {
            pair: OrderWindows(*(arrays[name][index] for name in _ORDERS))
            for index, pair in enumerate(info.pop("ordered", ()))
        }
        nulls = {
            name: NullTest(tuple(group), *(part[index] for part in of_nulls))
            for index, (name, group) in enumerate(info.pop("null_tests", {}).items())
        }
        pairs = {name: (one, two) for name, (one, two) in info.pop("pairs").items()}
        found: dict[str, Any] = {
            name: arrays[name.upper()] for name in _OPTIONAL if name.upper() in arrays
        }
        if _BLOCKS[0] in arrays:
            layout = Layout(sum(one == two for one, two in pairs.values()))
            alone, total = (BinBlocks(arrays[name], arrays["SLOTS"]) for name in _BLOCKS)
            asymmetry = arrays[_ASYMMETRY[0]] if layout.crossed else np.empty(0)
            found |= covariance_fields(layout, alone, total, asymmetry, windows)
        elif _ASYMMETRY[0] in arrays:
            values, alone_with, total_with = (arrays[name] for name in _ASYMMETRY)
            found["asymmetry"] = Asymmetry(values, alone_with, total_with, windows)
        found |= {name: arrays[name.upper()] for name in _ARRAYS if name not in found}
        bins = Bins(tuple(arrays["EDGES"]), header["WEIGHTS"])
        return Bandpowers(pairs=pairs, bins=bins, info=info, nulls=nulls, **found)

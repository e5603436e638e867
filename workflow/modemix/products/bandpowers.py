"""Corrected bandpowers as FITS, with the full six-by-six windows."""

from pathlib import Path
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.nulls import NullTest
from modemix.bandpowers.on_request import InBlocks
from modemix.bandpowers.result import Asymmetry, Bandpowers, covariance_fields
from modemix.bins import Bins
from modemix.products.fits import open_product, write_product

_CONTENT = "bandpowers"
#: Version 1 has the `_ARRAYS` alone. Version 3 has `_BLOCKS` in place of the dense covariances.
FORMAT_VERSION, BLOCKS_VERSION = 2, 3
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
    arrays["NULLS"] = np.array([one.cl for one in nulls.values()])
    arrays["NULL_COVARIANCE"] = np.array([one.covariance for one in nulls.values()])
    if asymmetry:
        arrays[_ASYMMETRY[0]] = asymmetry.values
    if asymmetry and not has_blocks:
        arrays |= {_ASYMMETRY[1]: asymmetry.covariance, _ASYMMETRY[2]: asymmetry.total_covariance}
    groups = {name: one.group for name, one in nulls.items()}
    info = bandpowers.info | {"pairs": bandpowers.pairs, "null_tests": groups}
    cards = {"WEIGHTS": bins.weighting, "BUNIT": "uK^2"}
    version = BLOCKS_VERSION if has_blocks else FORMAT_VERSION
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
    with open_product(path, _CONTENT, newest=BLOCKS_VERSION) as (header, arrays, info):
        nulls = {
            name: NullTest(tuple(group), arrays["NULLS"][index], arrays["NULL_COVARIANCE"][index])
            for index, (name, group) in enumerate(info.pop("null_tests", {}).items())
        }
        pairs = {name: (one, two) for name, (one, two) in info.pop("pairs").items()}
        found: dict[str, Any] = {
            name: arrays[name.upper()] for name in _OPTIONAL if name.upper() in arrays
        }
        if header["FORMAT"] == BLOCKS_VERSION:
            layout = Layout(sum(one == two for one, two in pairs.values()))
            alone, total = (BinBlocks(arrays[name], arrays["SLOTS"]) for name in _BLOCKS)
            asymmetry = arrays[_ASYMMETRY[0]] if layout.crossed else np.empty(0)
            found |= covariance_fields(layout, alone, total, asymmetry)
        elif _ASYMMETRY[0] in arrays:
            found["asymmetry"] = Asymmetry(*(arrays[name] for name in _ASYMMETRY))
        found |= {name: arrays[name.upper()] for name in _ARRAYS if name not in found}
        bins = Bins(tuple(arrays["EDGES"]), header["WEIGHTS"])
        return Bandpowers(pairs=pairs, bins=bins, info=info, nulls=nulls, **found)

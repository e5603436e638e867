"""The reference's correction, and the figures of how far it holds, as FITS.

SHIFT (pairs, 6 in, 6 out, bins) is the gain less 1 on the diagonal, and elsewhere the multiple of
the input's own rows that is added. LEFT_OUT (pairs, draws, 3, bins) is each draw's TT, EE and BB
less their prediction from the others, over their mean. SHAPE_ERRORS (pairs, skies, 2, 3, bins) is
the relative error to expect for each sky, and that figure's noise. For draws of several skies,
version 2 has instead the SLOPE_SHAPES, SLOPE_AMOUNTS and SLOPE_DEVIATIONS of `Slopes`.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from modemix.bins import Bins
from modemix.products.fits import open_product, write_product
from modemix.spectra import Array
from modemix.transfer.columns.average import Estimate
from modemix.transfer.reference.difference import ReferenceCorrection
from modemix.transfer.reference.slopes import Slopes
from modemix.transfer.reference.trust import Comparison

_CONTENT, _WITH_SLOPES = "reference correction", 2
_SLOPES = "SLOPE_SHAPES", "SLOPE_AMOUNTS", "SLOPE_DEVIATIONS"


def slope_parts(slopes: Slopes | None) -> dict[str, Array]:
    if not slopes:
        return {}
    parts = slopes.shapes, slopes.amounts.mean, slopes.amounts.deviations
    return dict(zip(_SLOPES, parts, strict=True))


def read_slopes(arrays: Mapping[str, Array], *index: int) -> Slopes:
    shapes, *amounts = (arrays[name][index] for name in _SLOPES)
    return Slopes(shapes, Estimate(*amounts))


def write_reference(path: Path, found: Mapping[str, Comparison], warnings: Sequence[str]) -> None:
    every = list(found.values())
    bins = every[0].correction.bins
    arrays = {
        "SHIFT": [one.correction.change.mean for one in every],
        "DEVIATIONS": [one.correction.change.deviations for one in every],
        "LEFT_OUT": [one.left_out for one in every],
        "SHAPE_ERRORS": [list(one.shape_errors.values()) for one in every],
        "EDGES": list(bins.edges),
    }
    info = {"pairs": list(found), "skies": list(every[0].shape_errors), "warnings": list(warnings)}
    named = {name: np.array(values) for name, values in arrays.items()}
    slopes = [slope_parts(one.correction.slopes) for one in every]
    named |= {name: np.array([one[name] for one in slopes]) for name in slopes[0]}
    version = _WITH_SLOPES if slopes[0] else 1
    write_product(path, _CONTENT, named, info, version=version, WEIGHTS=bins.weighting)


def read_reference(path: str | Path) -> tuple[dict[str, Comparison], list[str]]:
    with open_product(path, _CONTENT, newest=_WITH_SLOPES) as (header, arrays, info):
        bins, found = Bins(tuple(arrays["EDGES"]), header["WEIGHTS"]), {}
        for i, pair in enumerate(info["pairs"]):
            change = Estimate(arrays["SHIFT"][i], arrays["DEVIATIONS"][i])
            slopes = read_slopes(arrays, i) if header["FORMAT"] == _WITH_SLOPES else None
            errors = {name: arrays["SHAPE_ERRORS"][i, k] for k, name in enumerate(info["skies"])}
            correction = ReferenceCorrection(bins, change, slopes)
            found[pair] = Comparison(correction, arrays["LEFT_OUT"][i], errors)
        return found, info["warnings"]

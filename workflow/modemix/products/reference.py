"""The reference's correction, and the figures of how far it holds, as FITS.

SHIFT (pairs, 6 in, 6 out, bins) is the gain less 1 on the diagonal, and elsewhere the multiple of
the input's own rows that is added. LEFT_OUT (pairs, draws, 3, bins) is each draw's TT, EE and BB
less their prediction from the others, over their mean. SHAPE_ERRORS (pairs, skies, 2, 3, bins) is
the relative error to expect for each sky, and that figure's noise.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from modemix.bins import Bins
from modemix.products.fits import open_product, write_product
from modemix.transfer.columns.average import Estimate
from modemix.transfer.reference.difference import ReferenceCorrection
from modemix.transfer.reference.trust import Comparison

_CONTENT = "reference correction"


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
    write_product(path, _CONTENT, named, info, WEIGHTS=bins.weighting)


def read_reference(path: str | Path) -> tuple[dict[str, Comparison], list[str]]:
    with open_product(path, _CONTENT) as (header, arrays, info):
        bins = Bins(tuple(arrays["EDGES"]), header["WEIGHTS"])
        found = {
            pair: Comparison(
                ReferenceCorrection(bins, Estimate(arrays["SHIFT"][i], arrays["DEVIATIONS"][i])),
                arrays["LEFT_OUT"][i],
                dict(zip(info["skies"], arrays["SHAPE_ERRORS"][i], strict=True)),
            )
            for i, pair in enumerate(info["pairs"])
        }
        return found, info["warnings"]

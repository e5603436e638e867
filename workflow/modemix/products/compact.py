"""The extensions and cards that hold a matrix's definition, in a compact file.

`function` has KERNEL, the mask's through the estimator, which F_TOTAL multiplies, and the errors of
F_TOTAL. `interp` has NODE_COLUMNS, the nodes' pseudo-spectra (nodes, 6 true, 6 observed, ℓ), and
their NODE_DEVIATIONS; the ESTIMATOR, which has no blocks if it changes nothing; b_ℓ² as BEAM; the
CUTOFF of `fourier` and `model`; and for `shift` the mask's KERNEL. `packing.py` compresses the
large ones. A corrected matrix holds its stand-in's definition, and the SHIFT and any SLOPE of
`reference.py`.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.errors import InputError
from modemix.products.fits import CORRECTED_VERSION, SLOPES_VERSION
from modemix.products.packing import pack, pack_operator, unpack, unpack_operator
from modemix.products.reference import read_slopes, slope_parts
from modemix.spectra import Array
from modemix.transfer.columns.average import Estimate
from modemix.transfer.definition import Definition, FromFunction, FromNodes
from modemix.transfer.interpolation.interpolator import METHOD_VERSIONS, Interpolator
from modemix.transfer.reference.difference import Corrected, ReferenceCorrection
from modemix.transfer.uncertainty import Uncertainty


def definition_parts(definition: Definition | Corrected) -> tuple[dict[str, Array], dict[str, Any]]:
    """Extensions and header cards, besides those that every matrix of its kind has."""
    if isinstance(definition, Corrected):
        (arrays, cards), correction = definition_parts(definition.stand_in), definition.correction
        if isinstance(definition.stand_in, FromFunction):
            arrays["STAND_IN_F_TOTAL"] = definition.stand_in.total
        arrays["SHIFT_EDGES"], arrays["SHIFT"] = (
            np.array(correction.bins.edges),
            correction.change.mean,
        )
        arrays["SHIFT_DEVIATIONS"] = correction.change.deviations
        return arrays | slope_parts(correction.slopes), cards
    if isinstance(definition, FromFunction):
        errors = definition.errors
        arrays = {"F_TOTAL_ERROR": errors.sigma, "F_TOTAL_DEVIATIONS": errors.shapes}
        return arrays | pack_operator("KERNEL", definition.kernel), {}
    interpolator = definition.interpolator
    arrays = {
        "NODE_COLUMNS": pack(definition.columns.mean),
        "NODE_DEVIATIONS": pack(definition.columns.deviations),
        "BEAM": interpolator.beam,
        # A header card would round it.
        "CUTOFF": np.array([interpolator.cutoff]),
        **pack_operator("ESTIMATOR", definition.estimator),
    }
    if interpolator.kernel is not None:
        arrays |= pack_operator("KERNEL", interpolator.kernel)
    return arrays, {
        "METHOD": interpolator.method,
        "METHVER": (METHOD_VERSIONS[interpolator.method], "version of the interpolation method"),
        "CROSS": definition.cross_inputs,
        "KERNEL": (interpolator.kernel is not None, "whether the mask's kernel is used"),
    }


def read_definition(
    path: str | Path, header: Any, arrays: Mapping[str, Array]
) -> Definition | Corrected:
    """The inverse of `definition_parts`. A part that is missing is a `KeyError`."""
    if header["FORMAT"] not in (CORRECTED_VERSION, SLOPES_VERSION) and "SHIFT" not in arrays:
        return _read_plain(path, header, arrays)
    own = {"F_TOTAL": arrays["STAND_IN_F_TOTAL"]} if header["KIND"] == "function" else {}
    change = Estimate(arrays["SHIFT"], arrays["SHIFT_DEVIATIONS"])
    slopes = read_slopes(arrays) if header["FORMAT"] == SLOPES_VERSION else None
    correction = ReferenceCorrection(Bins(tuple(arrays["SHIFT_EDGES"])), change, slopes)
    return Corrected(_read_plain(path, header, {**arrays, **own}), correction, arrays["ELL_OUT"])


def _read_plain(path: str | Path, header: Any, arrays: Mapping[str, Array]) -> Definition:
    if header["KIND"] == "function":
        sigma = arrays["F_TOTAL_ERROR"]
        # Only a matrix with no error has no deviations.
        exact = np.zeros((0, *sigma.shape), dtype=np.int8)
        name = "F_TOTAL_DEVIATIONS"
        errors = Uncertainty(sigma, arrays[name] if sigma.any() else arrays.get(name, exact))
        return FromFunction(unpack_operator("KERNEL", arrays), arrays["F_TOTAL"], errors)
    method, version = header["METHOD"], header["METHVER"]
    if METHOD_VERSIONS.get(method) != version:
        raise InputError(
            f"{path}: its columns are filled in by version {version} of the method {method}, "
            "from a newer modemix. Upgrade modemix, or have that one run `modemix expand` on it."
        )
    estimator = unpack_operator("ESTIMATOR", arrays)
    kernel = unpack_operator("KERNEL", arrays) if header["KERNEL"] else None
    cutoff = float(arrays["CUTOFF"][0])
    interpolator = Interpolator(method, estimator.apply, arrays["BEAM"], cutoff, kernel)
    columns = Estimate(unpack(arrays["NODE_COLUMNS"]), unpack(arrays["NODE_DEVIATIONS"]))
    return FromNodes(arrays["NODES"], columns, estimator, interpolator, header["CROSS"])

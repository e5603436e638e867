"""What the values of a spectrum table show when its header does not say."""

from collections.abc import Mapping

import numpy as np

from modemix.files.labels import ELL, UNIT_SCALES
from modemix.files.tables.outlines import SKY, TENSOR, outline_at
from modemix.spectra import Array, dl_factor

# Outside these multipoles, the outlines depend on τ or on foregrounds.
_TT = {ell: dl for ell, dl in SKY["TT"].items() if ell <= 1500}
_EE = {ell: dl for ell, dl in SKY["EE"].items() if 30 <= ell <= 1000}

# The orders that CAMB, CLASS, Planck, healpy and PolSpice write. P is the lensing potential.
_LAYOUTS = (
    "TT EE TE",
    "TT TE EE",
    "TT EE BB TE",
    "TT EE TE BB",
    "TT TE EE BB",
    "TT EE TE PP TP",
    "TT TE EE BB PP",
    "TT EE TE PP TP EP",
    "TT EE BB TE EB TB",
    "TT EE BB TE TB EB",
    "TT EE BB TE PP TP EP",
    "TT EE TE BB PP TP EP",
    "TT TE TP ET EE EP PT PE PP",
)


def recognize_columns(values: Array) -> list[str] | None:
    """The names of a table's columns, if its values fit one known layout and no other."""
    ell = values[:, 0]
    if not (ell[0] >= 0 and (np.diff(ell) >= 0).all()) or (ell % 0.5).any():
        return None
    rows = values[(ell >= 2) & np.isfinite(values).all(axis=1)]
    if len(rows) == 0:
        return None
    if values.shape[1] == 2:
        return [ELL, "TT"] if recognize_scale(rows[:, 0], {"TT": rows[:, 1]}) else None
    fitting = []
    for names in map(str.split, _LAYOUTS):
        if len(names) == values.shape[1] - 1:
            columns = dict(zip(names, rows[:, 1:].T, strict=True))
            if _is_physical(columns):
                fitting.append(names)
    # The order of EB and TB does not matter when both are zero.
    if len(fitting) == 1 or (fitting and "EB" in fitting[0] and not rows[:, 5:].any()):
        return [ELL, *fitting[0]]
    return None


def _is_physical(columns: Mapping[str, Array]) -> bool:
    tt, ee, te = columns["TT"], columns["EE"], columns["TE"]
    if any((columns[name] < 0).any() for name in ("TT", "EE", "BB", "PP") if name in columns):
        return False
    if not (te < 0).any() or (np.abs(te) > 1.01 * np.sqrt(tt) * np.sqrt(ee)).any():
        return False
    if np.mean(ee <= tt) < 0.9:
        return False
    if "ET" in columns:
        return np.array_equal(te, columns["ET"])
    if "BB" in columns:
        return bool(np.mean(columns["BB"] <= ee) > 0.5)
    # A fourth column below EE would more likely be BB than the potential.
    return bool(np.mean(ee <= columns.get("PP", tt)) > 0.5)


def recognize_scale(ell: Array, spectra: Mapping[str, Array]) -> tuple[str, str | None] | None:
    """The quantity and, if they show, the units, when the spectra are plainly those of the CMB."""
    if "TT" not in spectra or not spectra["TT"][ell >= 2].any():
        return _polarization_scale(ell, spectra)
    low = (ell >= 2) & (ell <= 100)
    if "EE" in spectra and (spectra["EE"][low] > 0.05 * spectra["TT"][low]).any():
        return None
    for quantity, dl in (("dl", spectra["TT"]), ("cl", spectra["TT"] * dl_factor(ell))):
        if units := _sky_units(ell, dl, _TT):
            return quantity, units
        could_be_tensor = "BB" in spectra and ell.max() >= max(TENSOR["TT"])
        if could_be_tensor and (ratio := _amplitude(ell, dl, TENSOR["TT"])):
            return quantity, "uK2" if 1e-5 < ratio < 10 else None
    return None


def _polarization_scale(ell: Array, spectra: Mapping[str, Array]) -> tuple[str, str | None] | None:
    factors = {"dl": 1.0, "cl": dl_factor(ell)}
    for quantity, factor in factors.items():
        if "EE" in spectra and (units := _sky_units(ell, spectra["EE"] * factor, _EE)):
            return quantity, units
    # The D_ℓ of tensor EE alone is too like the C_ℓ of scalar EE.
    present = [name for name in ("EE", "BB") if name in spectra and spectra[name].any()]
    if "BB" in present and ell.max() >= max(TENSOR["BB"]):
        for quantity, factor in factors.items():
            if all(_amplitude(ell, spectra[name] * factor, TENSOR[name]) for name in present):
                return quantity, None
    return None


def _sky_units(ell: Array, dl: Array, outline: Mapping[int, float]) -> str | None:
    """The units in which these values have both the shape and the height of `outline`."""
    amplitude = _amplitude(ell, dl, outline) or 0
    # K² and dimensionless differ by 7.4, so a factor of 2 either way tells them apart.
    return next((unit for unit, scale in UNIT_SCALES.items() if 0.5 < amplitude * scale < 2), None)


def _amplitude(ell: Array, dl: Array, outline: Mapping[int, float]) -> float | None:
    """How many times `outline` these values are, if they have its shape."""
    inside = (ell >= min(outline)) & (ell <= max(outline))
    ell, dl = ell[inside], dl[inside]
    # Over a shorter span, C_ℓ and D_ℓ have much the same shape.
    if len(ell) < 5 or ell.max() < 4 * ell.min() or (dl <= 0).any():
        return None
    ratio = dl / outline_at(outline, ell)
    amplitude = float(np.median(ratio))
    return amplitude if np.mean(np.abs(np.log(ratio / amplitude)) < np.log(1.6)) >= 0.9 else None

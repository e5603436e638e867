"""Settle a spectrum file's columns, quantity and units: by setting, header, then content."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.labels import (
    ELL,
    QUANTITIES,
    SPECTRUM_NAMES,
    UNIT_SCALES,
    UNITS,
    choose,
    column_role,
    is_unused_column,
)
from modemix.files.notes import note
from modemix.files.tables import sources
from modemix.files.tables.multipoles import check_multipoles
from modemix.files.tables.plausible import speaks_against_cl, speaks_against_dl
from modemix.files.tables.recognize import recognize_columns, recognize_scale
from modemix.files.tables.sources import Source
from modemix.files.tables.text import check_finite
from modemix.spectra import LMIN, MODES, SPECTRA, Array, dl_factor

_SYMBOLS = {"cl": "C_ℓ", "dl": "D_ℓ"}
_SET_COLUMNS = "Set columns to their names in file order, such as ell,TT,EE,BB,TE."
_SET_QUANTITY = "Set quantity to cl, or to dl for ℓ(ℓ+1)C_ℓ/2π."
_SET_UNITS = "Set units to uK2, mK2, K2 or dimensionless."
_CUSTOMARY_QUANTITY = {sources.OUR_COLUMNS: "cl", sources.HEALPIX: "cl", sources.CAMB: "dl"}
# No sky reaches D_ℓ = 1 mK², and none in K² reaches 1e-7.
_ABOVE_MILLIKELVIN, _ABOVE_KELVIN = 1.0, 1e-7


def interpret(
    path: str | Path,
    *,
    columns: Sequence[str] | None,
    quantity: str | None,
    units: str | None,
    theory: bool,
) -> tuple[Array, Array]:
    """The file's multipoles, and its six spectra as C_ℓ in μK², of shape (6, rows).

    A `theory` must have every multipole.
    """
    source = sources.read_source(path)
    ell, spectra = _columns(path, source, columns, theory=theory)
    shown, shown_units = recognize_scale(ell, spectra) or (None, None)
    if source.kind == sources.OURS:
        if (shown, shown_units, quantity) == ("dl", "uK2", None):
            note.assumed("%s: read as C_ℓ, as it says, but it looks like the CMB's D_ℓ", path)
        shown = shown_units = None
    # A filter and a beam can give any polarization the shape of tensor modes.
    if not theory and not shown_units and not np.any(spectra.get("TT", 0)):
        shown = None
    implied = quantity is None and not source.quantities and not shown
    present = [name for name, values in spectra.items() if values.any()]
    quantity = _quantity(path, source, quantity, shown, lone=present in (["EE"], ["BB"]))
    cl = np.zeros((len(SPECTRA), len(ell)))
    for row, name in zip(cl, SPECTRA, strict=True):
        if both := [spectra[key] for key in {name, name[::-1]} if key in spectra]:
            row[:] = np.mean(both, axis=0)
    if quantity == "dl":
        cl = np.divide(cl, dl_factor(ell), out=np.zeros_like(cl), where=ell > 0)
    peaks = np.abs(cl * dl_factor(ell)).max(axis=1)
    peak = float(peaks[: len(MODES)].max() or peaks.max())
    units = _units(path, source, units, shown_units, peak=peak, theory=theory)
    if implied:
        scaled = {name: values * UNIT_SCALES[units] for name, values in spectra.items()}
        _check_implied(path, quantity, ell, scaled, theory=theory)
    note.taken(
        "%s: read as %s: %s, as %s in %s, from ℓ = %g to %g",
        *(path, source.kind, " ".join(spectra), _SYMBOLS[quantity], units, ell[0], ell[-1]),
    )
    return ell, cl * UNIT_SCALES[units]


def _check_implied(
    path: str | Path, quantity: str, ell: Array, spectra: dict[str, Array], *, theory: bool
) -> None:
    """Refuse values, in μK², that are unlike the quantity which their header only implies."""
    speaks_against = speaks_against_cl if quantity == "cl" else speaks_against_dl
    if speaks_against(ell, spectra, theory=theory):
        other = _SYMBOLS["dl" if quantity == "cl" else "cl"]
        raise InputError(
            f"{path}: such a header usually stands over {_SYMBOLS[quantity]}, but the size and "
            f"slope of the values leave room for {other}. {_SET_QUANTITY}"
        )
    if not theory:
        note.assumed(
            "%s: taken as %s, which the header does not state. Set quantity otherwise.",
            path,
            _SYMBOLS[quantity],
        )


def _columns(
    path: str | Path, source: Source, setting: Sequence[str] | None, *, theory: bool
) -> tuple[Array, dict[str, Array]]:
    values = source.values
    names = _names(path, source, setting)
    roles = [column_role(name) for name in names]
    listed = ",".join(names)[:120]
    if len(names) != values.shape[1]:
        raise InputError(
            f"{path}: there are {values.shape[1]} columns, but {len(names)} names ({listed}). "
            + _SET_COLUMNS
        )
    if repeated := [role for role in roles if role and roles.count(role) > 1]:
        raise InputError(f"{path}: two of the columns {listed} are {repeated[0]}. {_SET_COLUMNS}")
    spectra = {role: values[:, i].copy() for i, role in enumerate(roles) if role in SPECTRUM_NAMES}
    if not spectra:
        raise InputError(f"{path}: none of the columns {listed} is a spectrum. {_SET_COLUMNS}")
    if ELL in roles:
        ell = values[:, roles.index(ELL)]
    elif source.rows_are_multipoles or setting is not None:
        ell = np.arange(len(values), dtype=np.float64)
        if not source.rows_are_multipoles:
            note.assumed("%s: no column is named ell, so the first row is taken as ℓ = 0", path)
    else:
        raise InputError(
            f"{path}: none of the columns {listed} is ℓ. {_SET_COLUMNS} "
            "Without ell among them, the first row is ℓ = 0."
        )
    unknown = [n for n, role in zip(names, roles, strict=True) if not (role or is_unused_column(n))]
    if unknown:
        note.left("%s: these columns are not used: %s", path, ", ".join(unknown))
    order = check_multipoles(path, ell, consecutive=theory)
    for name, column in spectra.items():
        # Dividing D_ℓ by ℓ(ℓ+1) leaves 0/0 in rows that a theory does not need.
        if theory:
            column[(ell < LMIN) & ~np.isfinite(column)] = 0
        check_finite(path, column, name, ell)
    return ell[order], {name: column[order] for name, column in spectra.items()}


def _names(path: str | Path, source: Source, setting: Sequence[str] | None) -> list[str]:
    if setting is None:
        if source.names:
            return source.names
        names = None if source.rows_are_multipoles else recognize_columns(source.values)
        if names is None:
            rows, width = source.values.shape
            if (source.values[:, 0] % 0.5).any() and (np.diff(source.values[:, 0]) < 0).any():
                raise InputError(
                    f"{path}: no header names the {width} columns, and the first is not ℓ. Set "
                    "columns to their names in file order, such as TT,EE,BB,TE. Without ell "
                    "among them, the first row is ℓ = 0."
                )
            raise InputError(
                f"{path}: no header names the {width} columns, and their {rows} rows are too few "
                f"or do not show the order. {_SET_COLUMNS}"
            )
        note.assumed("%s: no header names the columns; the values show %s", path, " ".join(names))
        return names
    listed = setting if isinstance(setting, str) else ",".join(map(str, setting))
    names = re.split(r"[,\s]+", listed.strip())
    for name in names:
        if not column_role(name) and not is_unused_column(name):
            raise InputError(
                f"{path}: columns has the unknown name {name!r}. "
                f"Use ell, {', '.join(SPECTRA)}, or skip for a column to leave out."
            )
    if source.names and list(map(column_role, source.names)) != list(map(column_role, names)):
        note.converted("%s: the header says %s, but columns wins", path, " ".join(source.names))
    return names


def _only(mentioned: set[str]) -> str | None:
    return next(iter(mentioned)) if len(mentioned) == 1 else None


def _quantity(
    path: str | Path, source: Source, setting: str | None, shown: str | None, *, lone: bool
) -> str:
    """What a `lone` polarization spectrum shows can contradict a header, but not replace it."""
    stated = _only(source.quantities)
    chosen = choose(path, "quantity", setting, stated, QUANTITIES)
    if chosen and setting is not None:
        return chosen
    if len(source.quantities) > 1 and (lone or not shown):
        raise InputError(f"{path}: the header mentions both C_ℓ and D_ℓ. {_SET_QUANTITY}")
    # CAMB's own writer puts the same header over C_ℓ if it is handed them.
    expected = stated or (None if shown and source.kind == sources.CAMB else _custom(source))
    if expected and shown and expected != shown:
        raise InputError(
            f"{path}: the header implies {_SYMBOLS[expected]}, but the values look like the CMB's "
            f"{_SYMBOLS[shown]}. {_SET_QUANTITY}"
        )
    if expected:
        return expected
    if shown is None or (lone and source.kind != sources.CAMB):
        raise InputError(f"{path}: nothing shows whether this is C_ℓ or D_ℓ. {_SET_QUANTITY}")
    if shown != _custom(source):
        note.converted(
            "%s: the header does not say so, but the values are %s", path, _SYMBOLS[shown]
        )
    return shown


def _custom(source: Source) -> str | None:
    return _CUSTOMARY_QUANTITY.get(source.kind)


def _units(
    path: str | Path,
    source: Source,
    setting: str | None,
    shown: str | None,
    *,
    peak: float,
    theory: bool,
) -> str:
    stated = _only(source.units)
    chosen = choose(path, "units", setting, stated, UNITS)
    if chosen and setting is not None:
        return chosen
    if len(source.units) > 1:
        mentioned = " and ".join(sorted(source.units))
        raise InputError(f"{path}: the header mentions {mentioned}. {_SET_UNITS}")
    # A measured spectrum in K², lowered by a mask, would pass for a dimensionless one.
    if (
        not theory
        and source.kind == sources.OUR_COLUMNS
        and not stated
        and shown not in (None, "uK2")
    ):
        raise InputError(
            f"{path}: no units are stated, and the values are too small for the CMB in uK2. "
            + _SET_UNITS
        )
    if not theory and shown == "dimensionless" and source.kind != sources.CAMB:
        shown = None
    expected = stated or ("uK2" if source.kind == sources.OUR_COLUMNS else None)
    if theory and expected and shown and expected != shown:
        raise InputError(
            f"{path}: the header implies {expected}, but the values look like the CMB in {shown}. "
            + _SET_UNITS
        )
    if expected:
        return expected
    is_camb = source.kind == sources.CAMB
    if theory and is_camb and shown is None and 0 < peak < _ABOVE_KELVIN:
        # CAMB scales to μK² or not at all.
        shown = "dimensionless"
    floor = _ABOVE_MILLIKELVIN if theory and not is_camb else _ABOVE_KELVIN
    if shown is None and 0 < peak < floor:
        raise InputError(
            f"{path}: no units are stated, and a largest D_ℓ of {peak:.3g} does not show them. "
            + _SET_UNITS
        )
    if shown != "uK2":
        note.assumed(
            "%s: no units are stated; by their size, the values are %s", path, shown or "uK2"
        )
    return shown or "uK2"

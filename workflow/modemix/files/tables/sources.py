"""Tell which program wrote a spectrum file, and what its header promises."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.fits import find_data, read_columns
from modemix.files.labels import (
    ELL,
    SPECTRUM_NAMES,
    column_role,
    is_unused_column,
    stated_quantities,
    stated_units,
)
from modemix.files.stream import is_fits, log
from modemix.files.tables.text import read_table, split_names
from modemix.spectra import SPECTRA, Array

FORMAT_NAME, FORMAT_VERSION = "modemix spectra, format", 1

OURS, OUR_COLUMNS = "modemix spectra", "a table with modemix's columns"
CAMB, POLSPICE, HEALPIX = "a CAMB or Planck table", "PolSpice spectra", "HEALPix spectra"
OTHER = "a table"

_POLSPICE_ORDER = (ELL, "TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE")
_CAMB_HEADERS = re.compile(r"L (TT EE BB TE|TT EE TE|TT TE EE BB)( (P[PTE]|[TE]P))*")


@dataclass(frozen=True)
class Source:
    """A spectrum file's numbers, and what its header says of them."""

    kind: str
    #: Shape (rows, columns).
    values: Array
    names: list[str] | None
    #: All that the header mentions: more than one is a header that settles nothing.
    quantities: set[str]
    units: set[str]
    #: Whether the format itself says that row n is ℓ = n.
    rows_are_multipoles: bool = False


def read_source(path: str | Path) -> Source:
    """Read a text or FITS table of spectra, and decide nothing from its values."""
    if is_fits(path):
        return _read_fits(path)
    table = read_table(path)
    header, values = table.header, table.values
    names, line = _find_names(header, values.shape[1])
    for text in header:
        if match := re.match(r'["#\s]*modemix spectra\W+format (\d+)', text):
            if int(match[1]) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: spectra format {match[1]} is newer than this modemix reads "
                    f"({FORMAT_VERSION}). Upgrade modemix."
                )
            return Source(OURS, values, names, {"cl"}, {"uK2"})
    kind, quantities = OTHER, stated_quantities(header)
    if any(re.search(r"nlmax\W+ncor\W+nside", text) for text in header):
        kind, quantities = POLSPICE, {"cl"}
        if names is None and values.shape[1] in (2, 5, 7, 10):
            names = list(_POLSPICE_ORDER[: values.shape[1]])
    elif names and line.startswith("#"):
        if [name.upper() for name in names[:7]] == ["ELL", *SPECTRA]:
            kind = OUR_COLUMNS
        elif _CAMB_HEADERS.fullmatch(" ".join(names)):
            kind = CAMB
    return Source(kind, values, names, quantities, stated_units(header))


def _find_names(header: tuple[str, ...], width: int) -> tuple[list[str] | None, str]:
    """The header line nearest the data that names the columns, split and whole."""
    for line in reversed(header):
        names = split_names(line)
        roles = [column_role(name) for name in names]
        if not any(role in SPECTRUM_NAMES for role in roles):
            continue
        known = [bool(role) or is_unused_column(n) for role, n in zip(roles, names, strict=True)]
        # A list of names of the wrong length is returned too, so that it is reported.
        if len(names) == width and (ELL in roles or all(known)):
            return names, line
        if roles[0] == ELL and all(known):
            return names, line
        if len(names) == width and sum(known) == width - 1 > 1:
            return names, line
        if roles[0] == ELL and len(names) > width and all(known[:width]) and not any(known[width:]):
            return names[:width], line
    return None, ""


def _read_fits(path: str | Path) -> Source:
    extension = find_data(path)
    if extension.text("PIXTYPE") == "HEALPIX" and extension.text("ORDERING"):
        raise InputError(f"{path}: this is a HEALPix map. Give a file of power spectra.")
    values = read_columns(extension)
    names = [
        # Long names, such as "Temperature C_l", "E-mode C_l" and "T-E cross-corr.".
        re.sub(r"(?i)^([EB])-mode$", r"\1\1", re.sub(r"(?i)\s+(C_l|cross-corr\.?)$", "", name))
        for name in extension.names
    ]
    if names and len(names) != values.shape[1]:
        raise InputError(f"{path}: the FITS header does not match its data. Write the file again.")
    if extension.text("CREATOR") == "HEALPY" and names[4:6] == ["C-T", "C-G"]:
        names[4:6] = _healpy_cross_spectra(path, values)
    roles = [column_role(name) for name in names]
    units = [
        unit for unit, role in zip(extension.units, roles, strict=True) if role in SPECTRUM_NAMES
    ]
    kind = OTHER if ELL in roles else HEALPIX
    return Source(
        kind, values, names or None, stated_quantities(names), stated_units(units), ELL not in roles
    )


def _healpy_cross_spectra(path: str | Path, values: Array) -> list[str]:
    """The true names of columns 5 and 6, which `healpy.write_cl` always labels TB and EB.

    It keeps the order that it is given, and healpy's own functions give EB before TB.
    """
    largest_eb = 1.01 * np.sqrt(np.abs(values[2:, 1] * values[2:, 2]))
    fifth_fits, sixth_fits = (np.abs(values[2:, 4:6].T) <= largest_eb).all(axis=1)
    order = ["TB", "EB"] if sixth_fits and not fifth_fits else ["EB", "TB"]
    if values[:, 4:6].any():
        log.warning(
            "%s: healpy labels columns 5 and 6 alike whatever they hold, and they are taken as "
            "%s and %s. Set columns otherwise.",
            *(path, *order),
        )
    return order

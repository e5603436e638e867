"""HEALPix maps of temperature and polarization."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from modemix.errors import InputError
from modemix.files.atomic import atomic_path
from modemix.files.parsing.fits import astropy_fits
from modemix.files.parsing.healpix import FORMAT_KEYWORD, FORMAT_VERSION, PixelTable, open_pixels
from modemix.files.parsing.labels import choose
from modemix.files.parsing.stream import log
from modemix.spectra import Array

_MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}
_UNITS = {"k": "K", "mk": "mK", "uk": "uK"}
_CONVENTIONS = {"cosmo": "COSMO", "iau": "IAU"}
_STOKES = re.compile(
    r"(?:STOKES|MAP|SIGNAL)?_?(TEMPERATURE|TEMP|INTENSITY|[TIQU])"
    r"_?(?:STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|CMB|ML|MEAN)?"
)
_NOT_SKY = re.compile(r"OBS|HIT|COV|VAR|WEIGHT|WGT|MASK|ERR|SIGMA|RMS|NOISE|SPUR|^[IQU]{2}$")


@dataclass(frozen=True)
class SkyMap:
    """A map in RING order and the COSMO convention, with what its header says."""

    #: Shape (3, npix), in the file's units, and 0 where unseen.
    values: Array
    #: Shape (npix,): whether the pixel has all of the file's Stokes parameters.
    seen: Array
    nside: int
    polarized: bool
    #: "K", "mK" or "uK", if the header gives one of them.
    unit: str | None
    #: "C" (equatorial), "G" (Galactic) or "E" (ecliptic), if the header says.
    frame: str | None
    path: str = "map"
    #: The header's unit when it is not a CMB temperature, such as MJy/sr.
    other_unit: str | None = None

    def in_microkelvin(self, units: str | None = None) -> Array:
        """The values in μK. `units` says what the file holds, and overrides its header."""
        unit = choose(self.path, "units", units and _spelling(units), self.unit, _UNITS)
        if unit is None and self.other_unit:
            raise InputError(
                f"{self.path}: the unit is {self.other_unit!r}, not a CMB temperature. "
                "Convert the map, or set units to K, mK or uK."
            )
        if unit is None:
            log.warning("%s: no unit is stated, so μK is assumed. Set units otherwise.", self.path)
        elif unit != "uK":
            log.warning("%s: converted from %s to μK", self.path, unit)
        return self.values * _MICROKELVIN[unit or "uK"]


def _spelling(unit: str) -> str:
    """k, mk or uk for the usual spellings of a thermodynamic temperature."""
    unit = re.sub(r"cmb|thermodynamic|thermo|[\s_,()\[\]{}$\\-]", "", unit.lower())
    return re.sub("micro|mu|µ|μ", "u", unit).replace("milli", "m").replace("kelvin", "k")


def read_map(
    path: str | Path, *, ordering: str | None = None, convention: str | None = None
) -> Array:
    """T, Q and U of shape (3, npix): RING, COSMO, 0 where unseen, in the file's units.

    `ordering` ("ring" or "nested") and `convention` ("cosmo" or "iau") say what the file holds,
    and override its header. A file with temperature alone gives Q = U = 0.
    """
    return load_map(path, ordering=ordering, convention=convention).values


def load_map(
    path: str | Path,
    *,
    ordering: str | None = None,
    convention: str | None = None,
    strict: bool = False,
) -> SkyMap:
    """Read a map as `read_map` does. Infinities are unseen pixels, or an error if `strict`."""
    table = open_pixels(path)
    ordering = table.ordering(ordering)
    columns = _stokes_columns(table)
    convention = _convention(table, convention, polarized=1 in columns)
    stored = table.read(list(columns.values()), ordering)
    if infinite := np.count_nonzero(np.isinf(stored)):
        if strict:
            raise InputError(
                f"{path}: {infinite} values are infinite. "
                "Give finite values, with UNSEEN or NaN in pixels that were not observed."
            )
        log.warning("%s: %d infinite values are taken as unseen", path, infinite)
    valid = np.isfinite(stored)
    stored[~valid] = 0
    # Some programs fill Q and U of a temperature map with UNSEEN.
    present = np.asarray(valid.any(axis=1))
    seen = np.asarray(valid[present].all(axis=0) & present.any())
    unit, other_unit = _common_unit(table, list(columns.values()), stored)
    values = stored
    if len(columns) < 3:
        values = np.zeros((3, stored.shape[1]))
        values[list(columns)] = stored
    polarized = 1 in columns and bool(present[-2:].any() or not present.any())
    if polarized and convention == "IAU":
        np.subtract(0.0, values[2], out=values[2])
        log.warning("%s: converted from the IAU convention to COSMO, by the sign of U", path)
    log.info(
        "%s: read %s at nside %d, %s, %s, unit %s, frame %s, %.4g%% of the sky seen",
        *(path, ", ".join(table.columns[column] for column in columns.values()), table.nside),
        *(ordering, convention, unit or other_unit or "not stated", table.frame or "not stated"),
        100 * seen.mean(),
    )
    return SkyMap(values, seen, table.nside, polarized, unit, table.frame, str(path), other_unit)


def _convention(table: PixelTable, setting: str | None, *, polarized: bool) -> str:
    path = table.extension.path
    stated = table.extension.text("POLCCONV") or table.extension.text("POLCONV")
    chosen = choose(path, "convention", setting, _CONVENTIONS.get(stated.lower()), _CONVENTIONS)
    if chosen is None and polarized and stated not in ("", "UNKNOWN"):
        raise InputError(f"{path}: POLCCONV is {stated}. Set convention to cosmo or iau.")
    return chosen or "COSMO"


def _stokes_columns(table: PixelTable) -> dict[int, int]:
    """The column of each Stokes parameter that the file has, in the order T, Q, U."""
    path, listed = table.extension.path, ", ".join(table.columns.values())
    named: dict[int, int] = {}
    others = []
    for column, name in table.columns.items():
        if match := _STOKES.fullmatch(re.sub(r"[\s-]", "_", name.upper())):
            named.setdefault({"Q": 1, "U": 2}.get(match[1], 0), column)
        elif not _NOT_SKY.search(name.upper()) or len(table.columns) == 1:
            others.append(column)
    if 1 in named and 2 in named:
        if 0 not in named and others and others[0] < named[1]:
            named[0] = others[0]
        if 0 not in named:
            log.warning("%s: there is no temperature column, so T = 0", path)
        return dict(sorted(named.items()))
    if set(named) == {0}:
        if others:
            log.warning("%s: of the columns %s, none is named Q or U, so Q = U = 0", path, listed)
        return named
    if not named and len(others) in (1, 3):
        if len(others) == 3:
            log.warning("%s: the columns %s are taken in order as T, Q and U", path, listed)
        return dict(enumerate(others))
    raise InputError(
        f"{path}: the columns {listed} are not T, or Q and U, or all three. "
        "Name them TEMPERATURE, Q_POLARISATION and U_POLARISATION."
    )


def _common_unit(
    table: PixelTable, columns: list[int], stored: Array
) -> tuple[str | None, str | None]:
    """Bring `stored` to the first stated unit. Return it, or else the unit that is unknown."""
    path = table.extension.path
    texts = [table.extension.units[i] or table.extension.keywords.get("BUNIT", "") for i in columns]
    spellings = [_spelling(str(text)) for text in texts]
    for text, spelling in zip(texts, spellings, strict=True):
        if spelling not in (*_UNITS, "", "unknown", "none", "n/a"):
            return None, str(text)
    units = [_UNITS.get(spelling) for spelling in spellings]
    common = next(filter(None, units), None)
    for values, unit in zip(stored, units, strict=True):
        if common and unit and unit != common:
            values *= _MICROKELVIN[unit] / _MICROKELVIN[common]
            log.warning("%s: a column in %s is converted to %s, like the first", path, unit, common)
    return common, None


def write_map(
    path: str | Path, maps: ArrayLike, *, unit: str = "uK", dtype: DTypeLike = np.float32
) -> None:
    """Write T, Q and U of shape (3, npix), or one map, as full-sky RING, COSMO, equatorial FITS."""
    values = np.atleast_2d(np.asarray(maps))
    nside = math.isqrt(values.shape[-1] // 12)
    if nside == 0 or values.shape not in ((1, 12 * nside**2), (3, 12 * nside**2)):
        raise InputError(f"{path}: maps of shape {values.shape} are not HEALPix. Give (3, npix).")
    names = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")[: len(values)]
    records = np.rec.fromarrays(values, dtype=[(name, dtype) for name in names])
    table = astropy_fits().BinTableHDU(records)
    for column in table.columns:
        column.unit = unit.replace("μ", "u").replace("µ", "u")
    table.header.update(
        {
            "PIXTYPE": "HEALPIX",
            "ORDERING": "RING",
            "NSIDE": nside,
            "FIRSTPIX": 0,
            "LASTPIX": values.shape[1] - 1,
            "INDXSCHM": "IMPLICIT",
            "OBJECT": "FULLSKY",
            "COORDSYS": "C",
            "POLAR": len(values) == 3,
            "POLCCONV": "COSMO",
            FORMAT_KEYWORD: (FORMAT_VERSION, "modemix map format version"),
        }
    )
    with atomic_path(path) as scratch:
        table.writeto(scratch)

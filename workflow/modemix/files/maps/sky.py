"""HEALPix and CAR maps of temperature and polarization."""

import math
import re
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from modemix.errors import InputError
from modemix.files.atomic import atomic_path
from modemix.files.fits import astropy_fits
from modemix.files.labels import choose
from modemix.files.maps.any_map import StoredMap
from modemix.files.maps.car import CarImage, header_of
from modemix.files.maps.healpix import FORMAT_KEYWORD, FORMAT_VERSION, known_frame
from modemix.files.maps.stokes import Column, ColumnSetting, find_stokes
from modemix.files.stream import log
from modemix.grids import Car, Grid, takes_nside
from modemix.spectra import Array

_MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}
_UNITS = {"k": "K", "mk": "mK", "uk": "uK"}
_CONVENTIONS = {"cosmo": "COSMO", "iau": "IAU"}


@takes_nside
@dataclass(frozen=True)
class SkyMap:
    """A map in RING order and the COSMO convention, with what its header says.

    Parameters
    ----------
    values
        T, Q and U, of shape (3, npix), in the file's units, and 0 where unseen.
    seen
        Shape (npix,): whether the pixel has all of the file's Stokes parameters.
    grid
        The HEALPix nside, or the CAR geometry. `values` hold the whole sphere's pixels on both.
    polarized
        Whether the file has Q and U, each with a pixel that is seen.
    unit
        "K", "mK" or "uK", if the header gives one of them.
    frame
        "C" (equatorial), "G" (Galactic) or "E" (ecliptic), if the header says.
    path
        The file, for messages.
    other_unit
        The header's unit when it is not a CMB temperature, such as MJy/sr.
    nan_count
        How many of the file's T, Q and U values are NaN. They are unseen.
    """

    values: Array
    seen: Array
    grid: Grid
    polarized: bool
    unit: str | None
    frame: str | None
    path: str = "map"
    other_unit: str | None = None
    nan_count: int = 0

    def in_microkelvin(self, units: str | None = None) -> Array:
        """Convert the values to μK.

        Parameters
        ----------
        units
            "K", "mK" or "uK": what the file holds, whatever its header says.

        Returns
        -------
        numpy.ndarray
            T, Q and U in μK, of shape (3, npix).
        """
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
    path: str | Path,
    *,
    column: ColumnSetting | None = None,
    ordering: str | None = None,
    convention: str | None = None,
) -> Array:
    """Read T, Q and U from a HEALPix or a CAR FITS file.

    The settings say what the file holds, and override its header.

    Parameters
    ----------
    path
        A full-sky or partial map, in one extension or in one for each of T, Q and U. Or a CAR
        map as pixell writes it.
    column
        One column for T, or three for T, Q and U, as a list or as comma-separated text. Each is
        a name, or a number from 1 (PIXEL counts as a column). A CAR map's columns are its planes.
    ordering
        "ring" or "nested", for HEALPix.
    convention
        "cosmo" or "iau", which differ in the sign of U.

    Returns
    -------
    numpy.ndarray
        Shape (3, npix), in RING order, the COSMO convention and the file's units. Unseen pixels
        are 0, and so are Q and U if the file has temperature alone. A CAR map has the shape
        (3, ny, nx), with its pixels where the file has them.
    """
    sky = load_map(path, column=column, ordering=ordering, convention=convention)
    return sky.grid.as_stored(sky.values)


def load_map(
    path: str | Path,
    *,
    column: ColumnSetting | None = None,
    ordering: str | None = None,
    convention: str | None = None,
    strict: bool = False,
) -> SkyMap:
    """Read a map, with its units, its frame and the pixels that were seen.

    Parameters
    ----------
    path, column, ordering, convention
        As for `read_map`.
    strict
        Whether infinite values are an error. Otherwise they are unseen.

    Returns
    -------
    SkyMap
        On HEALPix, its `values` are those of `read_map`.
    """
    columns = find_stokes(path, column)
    sources = list(columns.values())
    table = sources[0].table
    convention = _convention(sources[-1].table, convention, polarized=1 in columns)
    stored, nan_count, ordering = _read_values(sources, ordering)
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
    unit, other_unit = _common_unit(path, sources, stored)
    values = stored
    if len(columns) < 3:
        values = np.zeros((3, stored.shape[1]))
        values[list(columns)] = stored
    polarized = 1 in columns and bool(present[-2:].all())
    if 1 in columns and convention == "IAU":
        np.subtract(0.0, values[2], out=values[2])
        log.warning("%s: converted from the IAU convention to COSMO, by the sign of U", path)
    log.info(
        "%s: read %s at %s, %s, %s, unit %s, frame %s, %.4g%% of the sky seen",
        path,
        ", ".join(source.name or f"column {source.position + 1}" for source in sources),
        table.grid.description,
        *(ordering, convention, unit or other_unit or "not stated", table.frame or "not stated"),
        100 * table.grid.sky_share(seen),
    )
    return SkyMap(
        values, seen, table.grid, polarized, unit, table.frame, str(path), other_unit, nan_count
    )


def _read_values(columns: list[Column], setting: str | None) -> tuple[Array, int, str]:
    """The columns' values, how many are NaN in the file, and the ordering that they had."""
    blocks, nan_count = [], 0
    for table, group in groupby(columns, key=lambda column: column.table):
        ordering = table.ordering(setting)
        block, count = table.read_and_count([column.position for column in group], ordering)
        blocks.append(block)
        nan_count += count
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks), nan_count, ordering


def _convention(table: StoredMap, setting: str | None, *, polarized: bool) -> str:
    path = table.extension.path
    stated = table.extension.text("POLCCONV") or table.extension.text("POLCONV")
    chosen = choose(path, "convention", setting, _CONVENTIONS.get(stated.lower()), _CONVENTIONS)
    if chosen is None and polarized and stated not in ("", "UNKNOWN"):
        raise InputError(f"{path}: POLCCONV is {stated}. Set convention to cosmo or iau.")
    if chosen is None and polarized and isinstance(table, CarImage) and table.has_stokes_axis:
        log.warning(
            "%s: it has a STOKES axis and no POLCCONV, so IAU is assumed, as in pixell", path
        )
        return "IAU"
    return chosen or "COSMO"


def _common_unit(
    path: str | Path, columns: list[Column], stored: Array
) -> tuple[str | None, str | None]:
    """Bring `stored` to the first stated unit. Return it, or else the unit that is unknown."""
    texts = [
        (table.extension.is_table and table.extension.units[position])
        or table.extension.keywords.get("BUNIT", "")
        for table, position in columns
    ]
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
    path: str | Path,
    maps: ArrayLike,
    *,
    unit: str = "uK",
    dtype: DTypeLike = np.float32,
    frame: str | None = "C",
    grid: Grid | None = None,
) -> None:
    """Write a full-sky HEALPix FITS file, or a CAR map as pixell does.

    Parameters
    ----------
    path
        The file to write or replace. It is gzipped if the name ends in .gz.
    maps
        T, Q and U of shape (3, npix), or one map, in RING order and the COSMO convention.
    unit
        The unit that the values are in.
    dtype
        The precision in the file.
    frame
        The frame that the pixels are in: "C" (equatorial), "G" (Galactic) or "E" (ecliptic).
        With None, the header states none.
    grid
        A CAR geometry, for `maps` of shape (3, ny, nx) or (ny, nx).
    """
    unit = unit.replace("μ", "u").replace("µ", "u")
    if isinstance(grid, Car):
        _write_image(
            path, np.asarray(maps, dtype=dtype), grid, unit, known_frame(path, frame or "C")
        )
        return
    coordinates = {} if frame is None else {"COORDSYS": known_frame(path, frame)}
    values = np.atleast_2d(np.asarray(maps))
    nside = math.isqrt(values.shape[-1] // 12)
    if nside == 0 or values.shape not in ((1, 12 * nside**2), (3, 12 * nside**2)):
        raise InputError(f"{path}: maps of shape {values.shape} are not HEALPix. Give (3, npix).")
    names = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")[: len(values)]
    records = np.rec.fromarrays(values, dtype=[(name, dtype) for name in names])
    table = astropy_fits().BinTableHDU(records)
    for column in table.columns:
        column.unit = unit
    table.header.update(
        {
            "PIXTYPE": "HEALPIX",
            "ORDERING": "RING",
            "NSIDE": nside,
            "FIRSTPIX": 0,
            "LASTPIX": values.shape[1] - 1,
            "INDXSCHM": "IMPLICIT",
            "OBJECT": "FULLSKY",
            **coordinates,
            "POLAR": len(values) == 3,
            "POLCCONV": "COSMO",
            FORMAT_KEYWORD: (FORMAT_VERSION, "modemix map format version"),
        }
    )
    with atomic_path(path) as scratch:
        table.writeto(scratch)


def _write_image(path: str | Path, maps: Array, grid: Car, unit: str, frame: str) -> None:
    if maps.shape not in (grid.shape, (3, *grid.shape)):
        raise InputError(
            f"{path}: maps of shape {maps.shape} do not fit the geometry. Give {(3, *grid.shape)}."
        )
    image = astropy_fits().PrimaryHDU(maps)
    image.header.update({"WCSAXES": 2} | header_of(grid, frame) | {"POLCCONV": "COSMO"})
    image.header.update({"BUNIT": unit} if unit else {})
    image.header[FORMAT_KEYWORD] = FORMAT_VERSION, "modemix map format version"
    with atomic_path(path) as scratch:
        image.writeto(scratch)

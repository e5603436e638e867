"""HEALPix and CAR maps of temperature and polarization."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from modemix.errors import InputError
from modemix.files.labels import choose
from modemix.files.maps.loader import Column, ColumnSetting, MapSource
from modemix.files.maps.names import MICROKELVIN, NO_UNIT, UNITS, band_unit, unit_spelling
from modemix.files.maps.placing import on_grid, require_frame
from modemix.files.maps.sentinels import unseen_sky
from modemix.files.maps.stokes import find_stokes
from modemix.files.notes import note
from modemix.grids import Grid, Healpix, takes_nside
from modemix.spectra import Array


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

    def in_microkelvin(
        self, units: str | None = None, to_cmb: Callable[[str], float] | None = None
    ) -> Array:
        """Convert the values to μK.

        Parameters
        ----------
        units
            "K", "mK" or "uK": what the file holds, whatever its header says.
        to_cmb
            Gives the μK of CMB temperature in one "uK_RJ" or "MJy/sr". With it, the file may hold
            Rayleigh-Jeans temperatures or surface brightness.

        Returns
        -------
        numpy.ndarray
            T, Q and U in μK, of shape (3, npix).
        """
        if to_cmb and (found := band_unit(stated := units or self.other_unit or "")):
            factor = found[1] * to_cmb(found[0])
            note.converted("%s: converted from %s to μK, times %.5g", self.path, stated, factor)
            return self.values * factor
        unit = choose(self.path, "units", units and unit_spelling(units), self.unit, UNITS)
        if unit is None and self.other_unit:
            raise InputError(
                f"{self.path}: the unit is {self.other_unit!r}, not a CMB temperature. "
                "Convert the map, or set units to K, mK or uK."
            )
        if unit is None:
            note.assumed("%s: no unit is stated, so μK is assumed. Set units otherwise.", self.path)
        elif unit != "uK":
            note.converted("%s: converted from %s to μK", self.path, unit)
        return self.values * MICROKELVIN[unit or "uK"]

    def placed(
        self,
        grid: Grid,
        frame: str,
        units: str | None = None,
        to_cmb: Callable[[str], float] | None = None,
    ) -> Array:
        """T, Q and U in μK, (3, npix), if the map has this `frame` and the lattice of this grid."""
        require_frame(self.path, self.frame, frame)
        cure = f"Set nside: {self.grid}, or give a map of nside {grid}."
        return on_grid(self.path, self.in_microkelvin(units, to_cmb), self.grid, grid, cure)


def held_map(name: str, maps: Any, grid: Grid, *, any_nside: bool = False) -> SkyMap:
    """T, Q and U in μK as a notebook holds them, (3, *map_shape). `name` is for messages."""
    try:
        given = np.ma.filled(np.ma.asarray(maps), 0)
    except (TypeError, ValueError):
        given = np.array(None)
    if any_nside and given.ndim == 2 and given.shape[1] in 12 * 4 ** np.arange(14):
        grid = Healpix.with_pixels(given.shape[1])
    if given.dtype.kind not in "fiu" or given.shape != (3, *grid.map_shape):
        found = f"has the shape {given.shape}" if given.dtype.kind in "fiu" else "is no real array"
        raise InputError(
            f"{name}: it {found}. Give each band an array of shape (splits, 3, "
            f"{', '.join(map(str, grid.map_shape))}), which holds I, Q and U in μK."
        )
    values = np.zeros((3, grid.count))
    for whole, own in zip(values, given.astype(np.float64), strict=True):
        whole[grid.numbers] = np.where(unseen_sky(name, own), 0, own)
    seen = np.asarray(values.any(axis=0))
    return SkyMap(values, seen, grid, bool(values[1:].any()), "uK", None, name)


def read_map(
    path: str | Path,
    *,
    column: ColumnSetting | None = None,
    ordering: str | None = None,
    convention: str | None = None,
) -> Array:
    """Read T, Q and U from a HEALPix or a CAR map.

    The settings say what the file holds, and override its header.

    Parameters
    ----------
    path
        A full-sky or partial map, in one extension or in one for each of T, Q and U: FITS as
        healpy or pixell writes it, or HDF5 as TOAST does.
    column
        One column for T, two for Q and U, or all three, as a list or as comma-separated text.
        Each is a name, or a number from 1 (PIXEL counts as a column).
        A CAR map's columns are its planes.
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
    frame: str | None = None,
    polarized: bool = True,
) -> SkyMap:
    """Read a map, with its units, its frame and the pixels that were seen.

    Parameters
    ----------
    path, column, ordering, convention
        As for `read_map`.
    strict
        Whether infinite values are an error. Otherwise they are unseen.
    frame
        "C", "G" or "E": what the file's pixels are in, whatever its header says.
    polarized
        False if only T is wanted. Otherwise a file is refused whose Q and U may be in an
        extension that would be left unused.

    Returns
    -------
    SkyMap
        On HEALPix, its `values` are those of `read_map`.
    """
    source = MapSource(path)
    columns = find_stokes(source, column, polarized=polarized)
    sources = list(columns.values())
    if any(one.table.extension.text("WEIGHTED") in ("TRUE", "T", "1") for one in sources):
        raise InputError(
            f"{path}: its header has WEIGHTED = T, so the map is still multiplied by its weights. "
            "Divide them out, as spt3g's remove_weights does, and write it again."
        )
    is_iau = 1 in columns and source.is_iau(sources, convention)
    found = source.load(sources, unseen_sky, ordering=ordering, frame=frame)
    stored, grid = found.values, found.grid
    if infinite := np.count_nonzero(np.isinf(stored)):
        if strict:
            raise InputError(
                f"{path}: {infinite} values are infinite. "
                "Give finite values, with UNSEEN or NaN in pixels that were not observed."
            )
        note.assumed("%s: %d infinite values are taken as unseen", path, infinite)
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
    if is_iau:
        np.subtract(0.0, values[2], out=values[2])
    note.taken(
        "%s: read %s, as %s, unit %s, %.4g%% of the sky seen",
        *(path, found.description, ", ".join("TQU"[key] for key in columns)),
        *(unit or other_unit or "not stated", 100 * grid.sky_share(seen)),
    )
    has_both = 1 in columns and bool(present[-2:].all())
    about = found.frame, str(path), other_unit, found.nan_count
    return SkyMap(values, seen, grid, has_both, unit, *about)


def _common_unit(
    path: str | Path, columns: list[Column], stored: Array
) -> tuple[str | None, str | None]:
    """Bring `stored` to the first stated unit. Return it, or else the unit that is unknown."""
    texts = [column.unit for column in columns]
    spellings = [unit_spelling(str(text)) for text in texts]
    for text, spelling in zip(texts, spellings, strict=True):
        if spelling not in (*UNITS, *NO_UNIT):
            return None, str(text)
    units = [UNITS.get(spelling) for spelling in spellings]
    common = next(filter(None, units), None)
    for values, unit in zip(stored, units, strict=True):
        if common and unit and unit != common:
            values *= MICROKELVIN[unit] / MICROKELVIN[common]
            note.converted(
                "%s: a column in %s is converted to %s, like the first", path, unit, common
            )
    return common, None

"""Write maps as healpy and pixell do."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from modemix.errors import InputError
from modemix.files.atomic import atomic_path
from modemix.files.fits import astropy_fits
from modemix.files.maps.car import header_of
from modemix.files.maps.frames import known_frame
from modemix.files.maps.healpix import FORMAT_KEYWORD, FORMAT_VERSION
from modemix.grids import Car, Grid
from modemix.spectra import Array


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

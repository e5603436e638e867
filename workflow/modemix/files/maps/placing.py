"""Bring a file's map onto the grid and the frame in use, or refuse it."""

from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.notes import note
from modemix.grids import Grid
from modemix.settings import frame_name
from modemix.spectra import Array


def require_frame(path: str | Path, found: str | None, wanted: str | None) -> None:
    if found and wanted and found != wanted:
        raise InputError(
            f"{path}: its frame is {frame_name(found)}, but the config has frame: "
            f"{frame_name(wanted)}. Rotate the map, or change frame."
        )


def on_grid(path: str | Path, values: Array, found: Grid, wanted: Grid, cure: str) -> Array:
    """Values (..., the sphere's pixels) of a map on the lattice of the one `wanted`.

    It is cropped to that map, and what it lacks of it is 0. `cure` is that for another nside.
    """
    if wanted.nside and not found.nside:
        raise InputError(
            f"{path}: it is {found}, but the grid in use is HEALPix of nside {wanted}. Give a "
            "HEALPix map, or set geometry to a CAR map in place of nside."
        )
    if found.nside and not wanted.nside:
        raise InputError(
            f"{path}: it is HEALPix of nside {found}, but the geometry is {wanted}. Bring it onto "
            "that grid, as pixell's reproject.healpix2map does."
        )
    if found.lattice != wanted.lattice:
        raise InputError(
            f"{path}: nside is {found} but the config has nside: {wanted}. {cure}"
            if wanted.nside
            else f"{path}: it is on another grid: {found}. The geometry is {wanted}. Bring it "
            "onto that grid, as pixell's enmap.project does."
        )
    if found == wanted:
        return values
    held, inside = found.in_map, wanted.in_map
    if not (held & inside).any():
        raise InputError(
            f"{path}: it is {found}, which lies outside the geometry, {wanted}. Give another map."
        )
    if beyond := np.count_nonzero(held & ~inside):
        note.left("%s: %d pixels lie beyond the geometry, and are cropped", path, beyond)
    if lacking := np.count_nonzero(inside & ~held):
        note.assumed("%s: it lacks %d pixels of the geometry, which count as unseen", path, lacking)
    return values * inside

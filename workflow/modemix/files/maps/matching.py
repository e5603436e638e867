"""Whether a file's grid is the one in use."""

from pathlib import Path

from modemix.errors import InputError
from modemix.grids import Car, Grid


def require_grid(path: str | Path, found: Grid, wanted: Grid, cure: str | None) -> None:
    """Refuse a file on another grid. `cure` is that for another nside, or None to allow one."""
    if not isinstance(wanted, Car):
        if isinstance(found, Car):
            raise InputError(
                f"{path}: it is {found}, but the grid in use is HEALPix of nside {wanted}. Give a "
                "HEALPix map, or set geometry to a CAR map in place of nside."
            )
        if cure and found != wanted:
            raise InputError(f"{path}: nside is {found} but the config has nside: {wanted}. {cure}")
    elif not isinstance(found, Car):
        raise InputError(
            f"{path}: it is HEALPix of nside {found}, but the geometry is {wanted}. Bring it onto "
            "that grid, as pixell's reproject.healpix2map does."
        )
    elif not wanted.has_pixels_of(found):
        raise InputError(
            f"{path}: it is on another grid: {found}. The geometry is {wanted}. Bring it onto "
            "that grid, as pixell's enmap.extract or enmap.project does."
        )

"""The pixels of a HEALPix FITS table, brought to a full sky in RING order."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ducc0.healpix import Healpix_Base

from modemix.errors import InputError
from modemix.files.fits import Extension, find_data
from modemix.files.labels import choose
from modemix.files.limits import MAX_NSIDE, check_memory
from modemix.files.maps.frames import frame_letter, stated_frame
from modemix.files.maps.sentinels import UNSEEN, is_unseen, unseen_sky
from modemix.grids import Healpix
from modemix.spectra import Array

__all__ = [
    "FORMAT_KEYWORD",
    "FORMAT_VERSION",
    "UNSEEN",
    "PixelTable",
    "frame_letter",
    "is_unseen",
    "open_pixels",
    "pixel_table",
]

FORMAT_KEYWORD, FORMAT_VERSION = "MMXMAP", 1
_ORDERINGS = {"ring": "RING", "nested": "NESTED", "nest": "NESTED"}


@dataclass(frozen=True)
class PixelTable:
    """A HEALPix table whose header has been checked, and whose data have not been read."""

    extension: Extension
    nside: int
    #: The column of pixel numbers, in a partial-sky file.
    pixel_column: int | None

    @property
    def grid(self) -> Healpix:
        return Healpix(self.nside)

    @property
    def columns(self) -> dict[int, str]:
        """The names of the columns that hold values, by position."""
        names = enumerate(self.extension.names)
        return {index: name for index, name in names if index != self.pixel_column}

    @property
    def width(self) -> int:
        """How many numbers its columns take up, among those of a file."""
        return len(self.extension.names)

    @property
    def frame(self) -> str | None:
        return stated_frame(self.extension)

    def ordering(self, setting: str | None) -> str:
        """RING or NESTED, by the setting or else the header."""
        path, stated = self.extension.path, self.extension.text("ORDERING")
        ordering = choose(path, "ordering", setting, _ORDERINGS.get(stated.lower()), _ORDERINGS)
        if ordering is None:
            raise InputError(
                f"{path}: the header's ORDERING is {stated or 'missing'}. "
                "Write RING or NESTED there, or set ordering to ring or nested."
            )
        if ordering == "NESTED" and self.nside & (self.nside - 1):
            raise InputError(
                f"{path}: NESTED needs a power of two, but nside is {self.nside}. "
                "Set ordering to ring, or correct NSIDE."
            )
        return ordering

    def read(self, columns: Sequence[int], ordering: str) -> Array:
        """Shape (len(columns), npix), in RING order, with NaN where the file has no value."""
        return self.read_and_count(columns, ordering)[0]

    def read_and_count(
        self,
        columns: Sequence[int],
        ordering: str,
        unseen: Callable[[str | Path, Array], Array] = unseen_sky,
    ) -> tuple[Array, int]:
        """What `read` gives, and how many values are NaN in the file. Infinities are kept."""
        extension, npix = self.extension, 12 * self.nside**2
        check_memory(extension.path, extension.size + 8 * npix * (len(columns) + 3))
        with extension.open() as data:
            pixels: Array | slice = slice(None)
            if self.pixel_column is not None:
                pixels = self._checked_pixels(np.ravel(data.field(self.pixel_column)))
            if ordering == "NESTED":
                pixels = self._to_ring(np.arange(npix) if isinstance(pixels, slice) else pixels)
            maps = np.full((len(columns), npix), np.nan)
            nan_count = 0
            for values, column in zip(maps, columns, strict=True):
                stored = np.ravel(data.field(column))
                nan_count += int(np.count_nonzero(np.isnan(stored)))
                values[pixels] = stored
                values[self._is_declared_blank(values, column)] = np.nan
                values[unseen(extension.path, values) & ~np.isinf(values)] = np.nan
        return maps, nan_count

    def _checked_pixels(self, numbers: Array) -> Array:
        path, npix = self.extension.path, 12 * self.nside**2
        valid = (numbers >= 0) & (numbers < npix) & (numbers == np.floor(numbers))
        if not valid.all():
            raise InputError(
                f"{path}: pixel number {numbers[~valid][0]} does not exist at nside {self.nside}. "
                "Correct NSIDE or the pixel column."
            )
        pixels = numbers.astype(np.int64)
        ordered = np.sort(pixels)
        repeated = ordered[1:][np.diff(ordered) == 0]
        if len(repeated):
            raise InputError(f"{path}: pixel {repeated[0]} is listed twice. Give each pixel once.")
        return pixels

    def _to_ring(self, pixels: Array) -> Array:
        return np.asarray(Healpix_Base(self.nside, "NEST").nest2ring(pixels))

    def _is_declared_blank(self, values: Array, column: int) -> Array:
        keywords, number = self.extension.keywords, column + 1
        null = keywords.get(f"TNULL{number}")
        if isinstance(null, int):
            null = null * keywords.get(f"TSCAL{number}", 1) + keywords.get(f"TZERO{number}", 0)
        blank = np.zeros(len(values), dtype=bool)
        for marker in (keywords.get("BAD_DATA"), null):
            if isinstance(marker, int | float) and abs(marker) < 1e38:
                blank |= (values == marker) | (values == float(np.float32(marker)))
        return blank


def open_pixels(path: str | Path) -> PixelTable:
    """Check from the header alone that a file is a HEALPix map within the limits."""
    return pixel_table(find_data(path))


def pixel_table(extension: Extension) -> PixelTable:
    """`open_pixels` for any one extension."""
    path = extension.path
    if not extension.is_table:
        raise InputError(
            f"{path}: this is a FITS image, not a HEALPix table. "
            "Give a HEALPix map, or a CAR map whose header has its WCS, as pixell writes it."
        )
    if extension.text("PIXTYPE") not in ("", "HEALPIX") or not extension.names:
        raise InputError(f"{path}: PIXTYPE is {extension.text('PIXTYPE')}. Give a HEALPix map.")
    version = extension.keywords.get(FORMAT_KEYWORD, FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: map format {version} is newer than this modemix reads "
            f"({FORMAT_VERSION}). Upgrade modemix."
        )
    pixel_column = _pixel_column(extension)
    table = PixelTable(extension, _nside(extension, partial=pixel_column is not None), pixel_column)
    if not table.columns:
        raise InputError(f"{path}: it has pixel numbers and no values. Give a map.")
    return table


def _pixel_column(extension: Extension) -> int | None:
    for index, name in enumerate(extension.names):
        if name.upper() in ("PIXEL", "PIXELS", "PIX", "IPIX", "HPXPIX"):
            return index
    scheme = extension.text("INDXSCHM")
    return (
        0
        if scheme == "EXPLICIT" or (not scheme and extension.text("OBJECT") == "PARTIAL")
        else None
    )


def _nside(extension: Extension, *, partial: bool) -> int:
    path, stated = extension.path, extension.text("NSIDE")
    repeat = re.match(r"\d+", extension.text("TFORM1"))
    count = int(extension.keywords.get("NAXIS2", 0)) * (int(repeat[0]) if repeat else 1)
    if stated:
        if not re.fullmatch(r"[1-9]\d*(\.0*)?", stated):
            raise InputError(f"{path}: NSIDE is {stated}. Write a positive whole number there.")
        nside = int(stated.partition(".")[0])
    else:
        nside = math.isqrt(count // 12)
        marked = extension.text("PIXTYPE") or extension.text("ORDERING")
        if partial or count != 12 * nside**2 or (not marked and nside & (nside - 1)):
            raise InputError(
                f"{path}: a table of {count} rows with no NSIDE is not a HEALPix map. "
                "Give a map as healpy.write_map saves it."
            )
    if nside > MAX_NSIDE:
        raise InputError(
            f"{path}: nside is {nside}, over the limit of {MAX_NSIDE}. Give a map of lower nside."
        )
    if count > 12 * nside**2 or (count < 12 * nside**2 and not partial):
        raise InputError(
            f"{path}: it has {count} values a column, but a HEALPix map of nside {nside} has "
            f"{12 * nside**2}. Give a whole map, or a partial one with a PIXEL column."
        )
    return nside

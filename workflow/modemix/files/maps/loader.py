"""The one loader of a map in any role: a sky, a mask, hits or weights.

A role only chooses among a file's columns. What the header says of their grid, frame, ordering,
convention and unit is read here, so that it means the same for all.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from modemix.errors import InputError
from modemix.files.columns import list_columns, pick_column
from modemix.files.fits import Extension, find_extensions
from modemix.files.labels import choose
from modemix.files.maps.car import CarImage, car_image, is_projected
from modemix.files.maps.frames import FRAME_KEYWORDS, FRAME_NAMES, known_frame
from modemix.files.maps.hdf5 import datasets, is_hdf5
from modemix.files.maps.healpix import PixelTable, pixel_table
from modemix.files.maps.names import could_be_sky, matrix_element, stokes_parameter
from modemix.files.notes import note
from modemix.grids import Grid
from modemix.spectra import Array

StoredMap: TypeAlias = PixelTable | CarImage
ColumnSetting: TypeAlias = str | int | Sequence[str | int]

_CONVENTIONS = {"cosmo": "COSMO", "iau": "IAU"}
_CONVENTION_KEYWORDS = ("POLCCONV", "POLCONV", "POL_CONV")
# Some writers describe the pixels in the first extension alone.
_SHARED = ("NSIDE", "ORDERING", "BAD_DATA", *FRAME_KEYWORDS, *_CONVENTION_KEYWORDS)
_WCS = re.compile(r"(CTYPE|CUNIT|CDELT|CRPIX|CRVAL|CROTA|(PC|CD|PV)[12]_)[12]|BUNIT")
_TITLES = ("POLTYPE", "WTYPE", "STOKES", "EXTNAME", "DESCR", "BTYPE")


class Column(NamedTuple):
    """One column of a table, or one plane of an image."""

    table: StoredMap
    position: int

    @property
    def name(self) -> str:
        return self.table.columns[self.position]

    @property
    def unit(self) -> str:
        extension = self.table.extension
        own = extension.units[self.position] if extension.is_table else ""
        general = (str(extension.keywords.get(key, "")) for key in ("BUNIT", "UNITS", "UNIT"))
        return own or next(filter(None, general), "").strip()

    @property
    def label(self) -> str:
        """Its name, or that of its extension if it has none and is alone there."""
        return self.name or title(self.table.extension) * (len(self.table.columns) == 1)


def title(extension: Extension) -> str:
    """What an extension says that it holds."""
    texts = [extension.text(key) for key in _TITLES]
    telling = (one for one in texts if stokes_parameter(one) is not None or matrix_element(one))
    return next(telling, extension.text("EXTNAME"))


def holds_sky(extension: Extension) -> bool:
    """Whether its header leaves that possible."""
    # HEALPix names a cut-sky extension SKY_OBSERVATION.
    name = title(extension).replace("OBSERV", "")
    return could_be_sky(name) and "BEAM" not in name and extension.text("ISWEIGHT") != "TRUE"


@dataclass(frozen=True)
class Loaded:
    """Some columns of a file, on the whole sphere's pixels, in RING order."""

    path: str | Path
    values: Array  #: (columns, npix), with NaN where the file has no value
    grid: Grid
    frame: str | None
    nan_count: int  #: how many values are NaN in the file
    description: str  #: for the log


def _inheriting(extension: Extension, first: Extension) -> Extension:
    own, axes = extension.keywords, ("NAXIS1", "NAXIS2")
    is_alike = not extension.is_table and all(
        own.get(key) == first.keywords.get(key) for key in axes
    )
    takes_wcs = is_alike and "CTYPE1" not in own
    shared = {
        key: value
        for key, value in first.keywords.items()
        if key in _SHARED or (takes_wcs and _WCS.fullmatch(key))
    }
    for keys in (FRAME_KEYWORDS, _CONVENTION_KEYWORDS):
        shared = {k: v for k, v in shared.items() if k not in keys or not set(keys) & set(own)}
    return replace(extension, keywords=shared | own)


class MapSource:
    """Every map in a FITS or HDF5 file, from its headers alone."""

    def __init__(self, path: str | Path) -> None:
        self.path = path
        self.tables: list[StoredMap] = []
        #: The extensions that hold data and are no map, each with the reason.
        self.others: list[tuple[Extension, InputError]] = []
        for extension in datasets(path) if is_hdf5(path) else find_extensions(path):
            own = _inheriting(extension, self.tables[0].extension) if self.tables else extension
            try:
                self.tables.append(car_image(own) if is_projected(own) else pixel_table(own))
            except InputError as error:
                is_first = not self.tables and not self.others
                promised = extension.text("PIXTYPE") == "HEALPIX" or is_projected(extension)
                if (is_first and promised) or stokes_parameter(title(extension)) in (1, 2):
                    raise
                self.others.append((extension, error))
        if not self.tables:
            raise self.others[0][1]
        #: By their position from 0, counted through all the extensions.
        self.columns: dict[int, Column] = {}
        start = 0
        for table in self.tables:
            self.columns |= {
                start + position: Column(table, position) for position in table.columns
            }
            start += table.width

    def listed(self, columns: Sequence[Column] | None = None) -> str:
        """Some columns, or all, as a setting can name them."""
        every = self.columns.items()
        return list_columns({n: one.label for n, one in every if columns is None or one in columns})

    def pick(self, setting: ColumnSetting) -> list[Column]:
        """Those that a setting names or numbers. An extension's name stands for its one map."""
        wanted = list(setting) if isinstance(setting, list | tuple) else str(setting).split(",")
        names = {number: column.label for number, column in self.columns.items()}
        titles = {
            number: title(column.table.extension)
            for number, column in self.columns.items()
            if [column.position]
            == [at for at, n in column.table.columns.items() if could_be_sky(n)]
        }
        only_titles = set(titles.values()) - {"", *map(str.upper, names.values())}
        numbers = [
            pick_column(
                self.path,
                "column",
                one,
                titles if str(one).strip().upper() in only_titles else names,
            )
            for one in wanted
        ]
        if len(set(numbers)) < len(numbers):
            raise InputError(
                f"{self.path}: column is {setting!r}, which names one twice. Set column to "
                f"different ones of {self.listed()}."
            )
        return [self.columns[number] for number in numbers]

    def is_iau(self, columns: Sequence[Column], setting: str | None) -> bool:
        """Whether the U among some columns has the IAU's sign, and not that of COSMO."""
        path, table = self.path, columns[-1].table
        texts = [*filter(None, map(table.extension.text, _CONVENTION_KEYWORDS))]
        texts = [text for text in texts if text not in ("UNKNOWN", "NONE")]
        stated = _CONVENTIONS.get(texts[0].lower()) if len(set(texts)) == 1 else None
        chosen = choose(path, "convention", setting, stated, _CONVENTIONS)
        if chosen is None and texts:
            raise InputError(
                f"{path}: POLCCONV is {' and '.join(texts)}. Set convention to cosmo or iau."
            )
        if chosen is None and isinstance(table, CarImage) and table.has_stokes_axis:
            chosen = "IAU"
            note.assumed(
                "%s: it has a STOKES axis and no POLCCONV, so IAU is assumed, as in pixell. "
                "Set convention otherwise.",
                path,
            )
        elif chosen is None:
            note.assumed(
                "%s: no convention is stated, so COSMO is assumed. Set convention otherwise.",
                path,
                usual=True,
            )
        if chosen == "IAU":
            note.converted("%s: converted from the IAU convention to COSMO, by the sign of U", path)
        return chosen == "IAU"

    def _frame(self, columns: Sequence[Column], setting: str | None) -> str | None:
        table = columns[0].table
        if setting is not None:
            chosen = known_frame(self.path, setting)
            if isinstance(table, CarImage) and table.frame != chosen:
                note.converted(
                    "%s: its axes are %s, but frame wins", self.path, FRAME_NAMES[table.frame]
                )
            return chosen
        if len({column.table.frame for column in columns}) > 1:
            raise InputError(
                f"{self.path}: its extensions differ in COORDSYS. Write them on the same pixels."
            )
        if table.frame is None:
            found = next(filter(None, map(table.extension.text, FRAME_KEYWORDS)), "")
            note.assumed(
                "%s: %s, so the config's is assumed. Set frame otherwise.",
                self.path,
                f"the frame {found} is unknown" if found else "no frame is stated",
                usual=found in ("", "UNKNOWN"),
            )
        return table.frame

    def load(
        self,
        columns: Sequence[Column],
        unseen: Callable[[str | Path, Array], Array],
        *,
        ordering: str | None = None,
        frame: str | None = None,
    ) -> Loaded:
        """Read some columns, and name all else that holds data. `unseen` finds their sentinels."""
        path, grid = self.path, columns[0].table.grid
        if any(column.table.grid != grid for column in columns):
            raise InputError(
                f"{path}: its extensions differ in NSIDE or geometry. Write them on one grid."
            )
        frame, blocks, nan_count = self._frame(columns, frame), [], 0
        for table, group in groupby(columns, key=lambda column: column.table):
            order = table.ordering(ordering)
            block, count = table.read_and_count([one.position for one in group], order, unseen)
            blocks.append(block)
            nan_count += count
        if unused := [column for column in self.columns.values() if column not in columns]:
            note.left("%s: not used: %s. Set column otherwise.", path, self.listed(unused))
        for extension, _ in self.others:
            name = title(extension) or str(extension.index)
            note.left("%s: the extension %s is no map, and is not used", path, name)
        words = (
            f"{self.listed(columns)} at {grid.description}, {order}, frame {frame or 'not stated'}"
        )
        values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return Loaded(path, values, grid, frame, nan_count, words)

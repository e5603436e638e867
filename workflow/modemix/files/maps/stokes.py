"""Find T, Q and U among the columns and extensions of a HEALPix file, or a CAR map's planes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from modemix.errors import InputError
from modemix.files.columns import list_columns, pick_column
from modemix.files.fits import Extension, find_extensions
from modemix.files.maps.any_map import StoredMap
from modemix.files.maps.car import CarImage, car_image, is_projected
from modemix.files.maps.healpix import PixelTable, pixel_table
from modemix.files.stream import log

ColumnSetting: TypeAlias = str | int | Sequence[str | int]

_STOKES = re.compile(
    r"(?:STOKES|MAP|SIGNAL|POL|SKY)?_?(TEMPERATURE|TEMP|INTENSITY|[TIQU])"
    r"_?(?:STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|CMB|ML|MEAN)?(?:_MAP)?"
)
_NOT_SKY = re.compile(r"OBS|HIT|COV|VAR|WEIGHT|WGT|MASK|ERR|SIGMA|RMS|NOISE|SPUR|^[IQU]{2}$")
_SHARED_KEYWORDS = ("NSIDE", "ORDERING", "COORDSYS", "POLCCONV", "POLCONV", "BAD_DATA")
_SET_COLUMN = "column to one of them for T, or to three for T, Q and U"


class Column(NamedTuple):
    """One column of one extension."""

    table: StoredMap
    position: int

    @property
    def name(self) -> str:
        return self.table.columns[self.position]


def find_stokes(path: str | Path, setting: ColumnSetting | None) -> dict[int, Column]:
    """The column of each Stokes parameter that the file has, keyed 0, 1 and 2 for T, Q and U."""
    tables: list[PixelTable] = []
    failures: list[InputError] = []
    for extension in find_extensions(path):
        if is_projected(extension) and not tables:
            return _in_image(car_image(extension), setting)
        try:
            tables.append(pixel_table(_inheriting(extension, tables)))
        except InputError as error:
            promised = not tables and not failures and extension.text("PIXTYPE") == "HEALPIX"
            if promised or _parameter(extension.text("EXTNAME")) in (1, 2):
                raise
            failures.append(error)
            continue
        # Reaching the next header of a gzipped file means unzipping all of this extension.
        if setting is None and len(tables) == 1 and _is_sky(tables[0]):
            named, others = _classify(tables[0])
            if len(named) == 3 or (not named and len(others) == 3):
                break
    if not tables:
        raise failures[0]
    found = _by_labels(path, tables) if setting is None else _by_setting(path, tables, setting)
    grids = {(column.table.grid, column.table.frame) for column in found.values()}
    if len(grids) > 1:
        raise InputError(
            f"{path}: the extensions of T, Q and U differ in NSIDE or COORDSYS. "
            "Write them on the same pixels."
        )
    return dict(sorted(found.items()))


def _in_image(image: CarImage, setting: ColumnSetting | None) -> dict[int, Column]:
    path, names = image.extension.path, image.columns
    if setting is not None:
        return {key: Column(image, at) for key, at in enumerate(_picked(path, setting, names, {}))}
    named = {_parameter(name): at for at, name in names.items() if name}
    found = {key: named[key] for key in range(3) if key in named}
    if not named and len(names) in (1, 3):
        found = dict(enumerate(names))
    if set(found) not in ({0}, {1, 2}, {0, 1, 2}):
        raise InputError(
            f"{path}: its shape is {(*image.planes, *image.grid.shape)}, which does not show "
            "where T, Q and U are. Write a map of shape (3, ny, nx), or count its planes from 1 "
            f"and set {_SET_COLUMN}."
        )
    if 0 not in found:
        log.warning("%s: there is no temperature plane, so T = 0", path)
    return {key: Column(image, at) for key, at in found.items()}


def _inheriting(extension: Extension, earlier: list[PixelTable]) -> Extension:
    """Some writers describe the pixels in the first extension alone."""
    first = earlier[0].extension.keywords if earlier else {}
    shared = {key: first[key] for key in _SHARED_KEYWORDS if key in first}
    return replace(extension, keywords=shared | extension.keywords)


def _parameter(name: str) -> int | None:
    match = _STOKES.fullmatch(re.sub(r"[\s-]+", "_", name.upper()))
    return {"Q": 1, "U": 2}.get(match[1], 0) if match else None


def _is_sky(table: PixelTable) -> bool:
    # HEALPix names a cut-sky extension SKY_OBSERVATION.
    title = table.extension.text("EXTNAME").replace("OBSERV", "")
    return not (_NOT_SKY.search(title) or "BEAM" in title) and any(_classify(table))


def _classify(table: PixelTable) -> tuple[dict[int, int], list[int]]:
    """The columns that are named as Stokes parameters, and the others that could be sky."""
    named: dict[int, int] = {}
    others = []
    for column, name in table.columns.items():
        if (parameter := _parameter(name)) is not None:
            named.setdefault(parameter, column)
        elif not _NOT_SKY.search(name.upper()):
            others.append(column)
    # A lone column is called SIGNAL, or even TEMPERATURE, whatever its extension holds.
    lone, titled = [*named.values(), *others], _parameter(table.extension.text("EXTNAME"))
    if len(lone) == 1 and titled is not None and set(named) <= {0}:
        return {titled: lone[0]}, []
    return named, others


def _numbered(tables: list[PixelTable]) -> dict[int, Column]:
    """Every column of values, by its position counted through all the extensions."""
    columns: dict[int, Column] = {}
    start = 0
    for table in tables:
        columns |= {start + position: Column(table, position) for position in table.columns}
        start += len(table.extension.names)
    return columns


def _names(tables: list[PixelTable]) -> dict[int, str]:
    return {number: column.name for number, column in _numbered(tables).items()}


def _by_setting(
    path: str | Path, tables: list[PixelTable], setting: ColumnSetting
) -> dict[int, Column]:
    columns, names = _numbered(tables), _names(tables)
    titles = {}
    for number, column in columns.items():
        assert isinstance(column.table, PixelTable)
        named, others = _classify(column.table)
        if [*named.values(), *others] == [column.position]:
            titles[number] = column.table.extension.text("EXTNAME")
    chosen = _picked(path, setting, names, titles)
    return {parameter: columns[number] for parameter, number in enumerate(chosen)}


def _picked(
    path: str | Path, setting: ColumnSetting, names: dict[int, str], titles: dict[int, str]
) -> list[int]:
    """The one or three columns that a setting names. `titles` are their extensions' names."""
    wanted = list(setting) if isinstance(setting, list | tuple) else str(setting).split(",")
    only_titles = set(titles.values()) - {"", *map(str.upper, names.values())}
    chosen = [
        pick_column(
            path, "column", one, titles if str(one).strip().upper() in only_titles else names
        )
        for one in wanted
    ]
    if len(chosen) not in (1, 3) or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{path}: column is {setting!r}, and the columns are {list_columns(names)}. "
            f"Set {_SET_COLUMN}."
        )
    return chosen


def _by_labels(path: str | Path, tables: list[PixelTable]) -> dict[int, Column]:
    first, *later = [table for table in tables if _is_sky(table)] or tables[:1]
    layout = first.extension.names
    parts = [first, *(t for t in later if _classify(t)[0] or t.extension.names == layout)]
    if len(parts) == 1:
        return {key: Column(first, position) for key, position in _in_one_table(first).items()}
    found: dict[int, Column] = {}
    count = 0
    for table in parts:
        named, others = _classify(table)
        if table is first and not named and len(others) == 1:
            named = {0: others[0]}
        found |= {key: Column(table, position) for key, position in named.items()}
        count += len(named)
    if count == len(found) and {1, 2} <= set(found):
        if 0 not in found:
            log.warning("%s: there is no temperature column, so T = 0", path)
        return found
    if set(found) == {0} and _in_healpix_order(parts):
        log.warning("%s: the three extensions are taken in order as T, Q and U", path)
        return {key: Column(table, _in_one_table(table)[0]) for key, table in enumerate(parts)}
    raise InputError(
        f"{path}: {len(parts)} extensions hold maps, and their names do not show which are T, Q "
        f"and U. The columns are {list_columns(_names(tables))}. Set {_SET_COLUMN}."
    )


def _in_healpix_order(tables: list[PixelTable]) -> bool:
    """Whether these are three extensions alike, as HEALPix writes a polarized cut sky."""
    first = tables[0].extension
    labels = {(table.extension.text("EXTNAME"), *table.extension.names) for table in tables}
    is_cut_sky = [name.upper() for name in first.names] == ["PIXEL", "SIGNAL", "N_OBS", "SERROR"]
    stated = first.text("POLAR")
    polar = stated in ("TRUE", "T", "1") if stated else is_cut_sky
    return len(tables) == 3 and len(labels) == 1 and polar


def _in_one_table(table: PixelTable) -> dict[int, int]:
    path, listed = table.extension.path, list_columns(table.columns)
    named, others = _classify(table)
    if len(table.columns) == 1 and not named:
        others = list(table.columns)
    if 1 in named and 2 in named:
        if 0 not in named and others and others[0] < named[1]:
            named[0] = others[0]
        if 0 not in named:
            log.warning("%s: there is no temperature column, so T = 0", path)
        return named
    if set(named) == {0}:
        if others:
            log.warning(
                "%s: of the columns %s, none is named Q or U, so Q = U = 0. Set column otherwise.",
                *(path, listed),
            )
        return named
    if not named and len(others) in (1, 3):
        if len(others) == 3:
            log.warning("%s: the columns %s are taken in order as T, Q and U", path, listed)
        return dict(enumerate(others))
    raise InputError(
        f"{path}: the columns {listed} are not T, or Q and U, or all three. "
        f"Name them TEMPERATURE, Q_POLARISATION and U_POLARISATION, or set {_SET_COLUMN}."
    )

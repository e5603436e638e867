"""Find T, Q and U among the columns, planes and extensions of a file."""

from typing import TypeAlias

from modemix.errors import InputError
from modemix.files.maps.loader import Column, ColumnSetting, MapSource, StoredMap, holds_sky, title
from modemix.files.maps.names import could_be_sky, stokes_parameter
from modemix.files.notes import note

#: The column of each Stokes parameter that a file has, keyed 0, 1 and 2 for T, Q and U.
Stokes: TypeAlias = dict[int, Column]

_SET_COLUMN = "column to one of them for T, to two for Q and U, or to three for T, Q and U"
_BY_COUNT = {1: (0,), 2: (1, 2), 3: (0, 1, 2)}


def find_stokes(source: MapSource, setting: ColumnSetting | None, *, polarized: bool) -> Stokes:
    """A map that should be `polarized` is refused if its Q and U may be in what is left unused."""
    if setting is not None:
        chosen = source.pick(setting)
        named = [stokes_parameter(column.label) for column in chosen]
        if len(chosen) not in _BY_COUNT or (len(chosen) == 2 and 0 in named):
            raise InputError(
                f"{source.path}: column is {setting!r}, and the columns are {source.listed()}. "
                f"Set {_SET_COLUMN}."
            )
        return dict(zip(_BY_COUNT[len(chosen)], chosen, strict=True))
    found = _by_labels(source)
    if 0 not in found:
        note.assumed("%s: there is no temperature column, so T = 0", source.path)
    if polarized and 1 not in found:
        unused = [one for one in source.tables if one is not found[0].table and _is_sky(one)]
        images = [one for one, _ in source.others if not one.is_table and holds_sky(one)]
        if unused or any(one.keywords.get("NAXIS", 0) > 1 for one in images):
            raise _unclear(source)
    return dict(sorted(found.items()))


def _is_sky(table: StoredMap) -> bool:
    return holds_sky(table.extension) and any(_classify(table))


def _classify(table: StoredMap) -> tuple[dict[int, int], list[int]]:
    """The columns that are named as Stokes parameters, and the others that could be sky."""
    named: dict[int, int] = {}
    others = []
    for column, name in table.columns.items():
        if (parameter := stokes_parameter(name)) is None:
            others += [column] * could_be_sky(name)
        elif named.setdefault(parameter, column) != column and not table.extension.is_table:
            return {}, list(table.columns)
    # A lone column is called SIGNAL, or even TEMPERATURE, whatever its extension holds.
    lone, titled = [*named.values(), *others], stokes_parameter(title(table.extension))
    if len(lone) == 1 and titled is not None and set(named) <= {0}:
        return {titled: lone[0]}, []
    return named, others


def _unclear(source: MapSource) -> InputError:
    return InputError(
        f"{source.path}: {len(source.tables) + len(source.others)} extensions hold data, and their "
        f"names do not show which are T, Q and U. The columns are {source.listed()}. "
        f"Set {_SET_COLUMN}."
    )


def _by_labels(source: MapSource) -> Stokes:
    first, *later = [table for table in source.tables if _is_sky(table)] or source.tables[:1]
    layout, (named, others) = first.extension.names, _classify(first)
    parts = [first, *(t for t in later if _classify(t)[0] or t.extension.names == layout)]
    if len(parts) == 1 or len(named) == 3 or (not named and len(others) == 3):
        return {key: Column(first, at) for key, at in _in_one_table(source, first).items()}
    found: Stokes = {}
    count = 0
    for table in parts:
        named, others = _classify(table)
        if table is first and not named and len(others) == 1:
            named = {0: others[0]}
        found |= {key: Column(table, position) for key, position in named.items()}
        count += len(named)
    if count == len(found) and {1, 2} <= set(found):
        return found
    if set(found) == {0} and _in_healpix_order(parts):
        note.assumed(
            "%s: the three extensions are taken in order as T, Q and U. Set column otherwise.",
            source.path,
        )
        return {key: Column(one, _in_one_table(source, one)[0]) for key, one in enumerate(parts)}
    raise _unclear(source)


def _in_healpix_order(tables: list[StoredMap]) -> bool:
    """Whether these are three extensions alike, as HEALPix writes a polarized cut sky."""
    first = tables[0].extension
    labels = {(table.extension.text("EXTNAME"), *table.extension.names) for table in tables}
    is_cut_sky = [name.upper() for name in first.names] == ["PIXEL", "SIGNAL", "N_OBS", "SERROR"]
    stated = first.text("POLAR")
    polar = stated in ("TRUE", "T", "1") if stated else is_cut_sky
    return len(tables) == 3 and len(labels) == 1 and polar


def _in_one_table(source: MapSource, table: StoredMap) -> dict[int, int]:
    path, listed = source.path, source.listed([Column(table, at) for at in table.columns])
    named, others = _classify(table)
    is_unnamed = not any(table.columns.values())
    # Planes have names only from their axes, which then say that they are not T, Q and U.
    may_be_in_order = is_unnamed or table.extension.is_table or len(table.columns) == 1
    if len(table.columns) == 1 and not named:
        others = list(table.columns)
    if 1 in named and 2 in named:
        if 0 not in named and others and others[0] < named[1] and table.extension.is_table:
            named[0] = others[0]
        return named
    if set(named) == {0} and may_be_in_order:
        if others:
            note.assumed(
                "%s: of the columns %s, none is named Q or U, so Q = U = 0. Set column otherwise.",
                *(path, listed),
            )
        return named
    if not named and may_be_in_order and len(others) in (1, 3, 2 if is_unnamed else 1):
        if len(others) > 1:
            note.assumed(
                "%s: the columns %s are taken in order as %s. Set column otherwise.",
                *(path, listed, "T, Q and U"[3 * (len(others) == 2) :]),
                usual=is_unnamed and len(others) == 3,
            )
        return dict(zip(_BY_COUNT[len(others)], others, strict=True))
    shape = getattr(table, "planes", None)
    raise InputError(
        (f"{path}: its shape is {(*shape, *table.grid.map_shape)}, and" if shape else f"{path}:")
        + f" the columns {listed} are not T, or Q and U, or all three. Name them TEMPERATURE, "
        f"Q_POLARISATION and U_POLARISATION, write a shape of (3, ny, nx), or set {_SET_COLUMN}."
    )

"""A receiver's weights in each pixel, as mapmakers write them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from modemix.errors import InputError
from modemix.files.labels import choose
from modemix.files.maps.loader import Column, ColumnSetting, MapSource
from modemix.files.maps.names import (
    MICROKELVIN,
    UNITS,
    matrix_element,
    stokes_parameter,
    unit_spelling,
)
from modemix.files.maps.placing import on_grid, require_frame
from modemix.files.maps.sentinels import unseen_weights
from modemix.files.notes import note
from modemix.grids import Grid, takes_nside
from modemix.spectra import Array

#: What a file can hold, and how many maps that is.
QUANTITIES = {
    "hits": (1,),
    "weights": (2, 3, 4, 6, 9),
    "invcov": (1, 2, 3, 4, 6, 9),
    "cov": (1, 2, 3, 4, 6, 9),
}
_IN_NAMES = {
    "invcov": r"inv(erse)?[_-]?(cov|var)|ivar",
    "cov": r"(?<![a-z])(cov(ariance)?|var(iance)?)(?![a-z])",
    "weights": r"weights?(?![a-z])",
    "hits": r"hits?(?![a-z])",
}
# Beside one of those words, these may turn it into its inverse or its root.
_DOUBT = r"inv|recip|over|sqrt|root|sigma|rms|std|(?<![a-z])i[_-]?(weight|hit|cov|var)|[\^m]-?1\b"
#: The elements that so many maps with no names hold, in their order.
_ELEMENTS = {
    2: "QQ UU",
    3: "II QQ UU",
    4: "QQ QU UQ UU",
    6: "II IQ IU QQ QU UU",
    9: "II IQ IU QI QQ QU UI UQ UU",
}
_UNIT = re.compile(r"(1/)?([um]?k)\^?(~)?(2)?")
# Below this ratio of its eigenvalues, a covariance is that of a pixel with no data.
_RCOND = 1e-12


class Weights(NamedTuple):
    matrices: Array  #: (pixels, 3, 3), for I, Q and U
    are_hits: bool
    unit: str | None  #: K, mK or uK, if the weights are known to be in its inverse square


def _named(text: str) -> list[str]:
    named = [key for key, word in _IN_NAMES.items() if re.search(word, text.lower())]
    return [key for key in named if key != "cov" or "invcov" not in named]


def quantity_in_name(path: str | Path) -> str | None:
    """None unless the name says one thing, and has no word that may turn it around."""
    name = Path(path).name.lower()
    named, is_doubtful = (
        _named(name),
        re.search(_DOUBT, re.sub(_IN_NAMES["invcov"], " ", name, count=1)),
    )
    return named[0] if len(named) == 1 and not is_doubtful else None


def _unit(column: Column) -> tuple[str | None, str | None]:
    """The temperature in its unit, and the quantity that the unit's power shows."""
    unit = column.unit.removeprefix("1.0 ")  # as in TOAST's "1.0 1 / K2"
    spelled = unit_spelling(unit.replace("**", "^").replace("-2", "~2").replace("⁻²", "~2"))
    if not (match := _UNIT.fullmatch(spelled.replace("²", "2"))):
        return None, None
    # sotodlib labels weights with the sky's own unit.
    return UNITS[match[2]], match[4] and ("invcov" if match[1] or match[3] else "cov")


def _is_hits(column: Column) -> bool:
    return bool(re.search(r"HIT|N_?OBS", column.label.upper()))


def _columns(source: MapSource, quantity: str | None) -> list[Column]:
    """All of a file of weights, or those that their names pick out among others."""
    every = list(source.columns.values())
    hits, elements = [*filter(_is_hits, every)], [c for c in every if matrix_element(c.label)]
    groups = [hits] if quantity == "hits" else [elements] if quantity else [hits, elements]
    if len(groups := [*filter(None, groups)]) == 1:
        return groups[0]
    if not groups and not hits and not elements:
        return every
    raise InputError(
        f"{source.path}: nothing shows which of its columns {source.listed()} are the weights. "
        "Set the weight map's column, or its quantity."
    )


def _quantity(path: str | Path, columns: Sequence[Column], setting: str | None) -> str:
    """By the setting, or else by the header, or else by the file's name."""
    stated = {kind for one in columns for kind in (*_named(one.label), _unit(one)[1]) if kind}
    stated |= {"hits" for one in columns if _is_hits(one)}
    in_name = quantity_in_name(path)
    evidence = {"invcov" if kind == "weights" else kind for kind in {*stated, in_name} if kind}
    quantity = setting or ((in_name or min(stated)) if len(evidence) == 1 else None)
    if quantity is None:
        cause = "its name and its header disagree on" if evidence else "its name does not say"
        raise InputError(
            f"{path}: {cause} whether it holds weights or their inverse. Write "
            f"weight_map: {{path: ..., quantity: ...}}, with one of {', '.join(QUANTITIES)}."
        )
    if not setting and not stated:
        note.assumed(
            "%s: by its name, it holds %s. Set quantity otherwise.", path, quantity, usual=True
        )
    elif setting and stated and ("cov" in stated) != (setting == "cov"):
        note.converted("%s: the header says %s, but quantity: %s wins", path, min(stated), setting)
    if len(columns) not in QUANTITIES[quantity] and not (len(columns) == 1 and stated):
        expected = " or ".join(map(str, QUANTITIES[quantity]))
        raise InputError(
            f"{path}: it has {len(columns)} maps, and {quantity} would have {expected}. Set the "
            "weight map's quantity or column, or give another file."
        )
    return quantity


def elements_of(columns: Sequence[Column]) -> list[tuple[int, int]]:
    """Where each of several maps stands in the matrix, by their names or else by their order."""
    named = [matrix_element(one.label) for one in columns]
    if not all(named) and len(columns) < 4:
        named = [
            (s, s) if (s := stokes_parameter(one.label)) is not None else None for one in columns
        ]
    if not all(named) or len(set(named)) < len(named):
        named = [*map(matrix_element, _ELEMENTS[len(columns)].split())]
    return [one for one in named if one]


def _as_matrices(path: str | Path, maps: Array, columns: Sequence[Column]) -> Array:
    """From one map, a diagonal, an upper triangle or all nine, to (pixels, 3, 3)."""
    if len(maps) == 1:
        return maps.T[:, :, None] * np.eye(3)
    matrices = np.zeros((maps.shape[1], 3, 3))
    for (row, column), values in zip(elements_of(columns), maps, strict=True):
        matrices[:, row, column] = matrices[:, column, row] = values
    if not all(matrix_element(one.label) for one in columns):
        order = " ".join("IQU"[row] + "IQU"[column] for row, column in elements_of(columns))
        note.assumed("%s: its maps are taken as %s. Set column otherwise.", path, order, usual=True)
    return matrices


def _complete(path: str | Path, matrices: Array) -> None:
    """Maps of T alone, or of Q and U alone, have no weights for the rest. A matrix needs them."""
    of_i, of_p = matrices[:, 0, 0], (matrices[:, 1, 1] + matrices[:, 2, 2]) / 2
    if not of_i.any():
        note.assumed("%s: it has no weights of I, so those of Q and U serve for I too", path)
        matrices[:, 0, 0] = of_p
    elif not of_p.any():
        note.assumed("%s: it has no weights of Q and U, so those of I serve for them too", path)
        matrices[:, 1, 1] = matrices[:, 2, 2] = of_i


def unit_of(path: str | Path, columns: Sequence[Column], setting: str | None) -> str | None:
    """The temperature in the unit of some weights, by the setting or else the header."""
    stated = {_unit(one)[0] for one in columns} - {None}
    if len(stated) > 1 and not setting:
        raise InputError(f"{path}: its columns differ in their units. Write them all in one.")
    spelled = setting and re.sub(r"^1/|\^?2$", "", unit_spelling(setting.replace("**", "^")))
    return choose(path, "units", spelled, next(iter(stated), None), UNITS)


def weight_columns(
    source: MapSource, column: ColumnSetting | None, quantity: str | None
) -> list[Column]:
    return _columns(source, quantity) if column is None else source.pick(column)


@takes_nside
def read_weight_map(
    path: str | Path,
    grid: Grid,
    pixels: Array,
    *,
    quantity: str | None = None,
    column: ColumnSetting | None = None,
    ordering: str | None = None,
    convention: str | None = None,
    units: str | None = None,
    frame: str | None = None,
    in_frame: str | None = None,
) -> Weights:
    """The weights on some `pixels` of the frame `in_frame`. The settings describe the file."""
    source = MapSource(path)
    columns = weight_columns(source, column, quantity)
    quantity = _quantity(path, columns, quantity)
    found = source.load(columns, unseen_weights, ordering=ordering, frame=frame)
    require_frame(path, found.frame, in_frame)
    maps = np.nan_to_num(found.values, posinf=0, copy=False)
    maps = on_grid(path, maps, found.grid, grid, "Give the weights of the maps themselves.")
    matrices = _as_matrices(path, maps[:, pixels], columns)
    if matrices[:, :2, 2].any() and source.is_iau(columns, convention):
        matrices = matrices * np.outer([1, 1, -1], [1, 1, -1])
    values = np.linalg.eigvalsh(matrices)
    if (values[:, 0] < -1e-4 * np.abs(values).max(axis=1)).any() or not matrices.any():
        raise InputError(
            f"{path}: inside the mask its {quantity} are negative, or zero throughout. Six maps "
            f"must be in the order {_ELEMENTS[6]}. If the file holds a sky too, set column."
        )
    if quantity == "cov":
        matrices = np.linalg.pinv(matrices, _RCOND, hermitian=True)
    _complete(path, matrices)
    unit = None if quantity == "hits" else unit_of(path, columns, units)
    note.taken(
        "%s: read %s, as %s, unit %s", path, found.description, quantity, unit or "not stated"
    )
    return Weights(matrices, quantity == "hits", unit)


def in_one_unit(found: Sequence[tuple[Path, Weights]]) -> list[Array]:
    """The weights of a band's receivers, so that they can be added."""
    hits, others = ([path for path, one in found if one.are_hits == kind] for kind in (1, 0))
    if hits and others:
        raise InputError(
            f"{hits[0]}: it holds hits, which cannot be added to the weights in {others[0]}. Give "
            "all of a band's receivers the same kind of file."
        )
    units = {one.unit for _, one in found if one.unit}
    for path in (path for path, one in found if units and not one.unit):
        if len(units) > 1:
            raise InputError(f"{path}: it states no unit, and the others differ. Set its units.")
        note.assumed(
            "%s: no unit is stated, so %s is assumed, as in its band's others", path, *units
        )
    if len(units) < 2:
        return [one.matrices for _, one in found]
    return [one.matrices / MICROKELVIN[str(one.unit)] ** 2 for _, one in found]

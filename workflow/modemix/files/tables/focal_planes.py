"""A table of detectors: where each looks, its polarization angle and its weight."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.tables import records
from modemix.files.tables.numerals import parse_rows
from modemix.files.tables.text import read_text, split_names
from modemix.spectra import Array

_ANGLES, _WEIGHT = ("xi", "eta", "gamma"), "weight"
_RADIANS = {"deg": math.pi / 180, "rad": 1.0, "arcmin": math.pi / 10800}
_NAME = re.compile(r"(xi|eta|gamma|weight)(?: ?[(\[] ?(.*?) ?[)\]]|[_ ](deg|rad|arcmin))?")
_SUMMARIES = ("total", "sum", "mean", "average")


@dataclass(frozen=True, eq=False)
class FocalPlane:
    """A line of sight is at `radius` from the boresight. Angles are in radians, (detectors,).

    `bearing` and `polarization` run from the focal plane's x axis toward its y axis.
    """

    radius: Array
    bearing: Array
    polarization: Array
    weight: Array
    #: (pairs, 2): the detectors that share each line of sight, with −1 for a missing partner.
    pairs: Array


def read_focal_plane(path: str | Path) -> FocalPlane:
    """From TOAST's ξ, η and γ, or in ECSV also from its quaternions."""
    return _parsed(str(path), read_text(path))


@lru_cache(16)
def _parsed(path: str, text: str) -> FocalPlane:
    columns = (_from_ecsv if records.is_ecsv(text) else _from_text)(path, text)
    xi, eta, gamma = (columns[name] for name in _ANGLES)
    weight, sine = columns.get(_WEIGHT, np.ones(len(xi))), np.hypot(xi, eta)
    if not len(xi):
        raise InputError(f"{path}: it has no detectors. If it is cut off, copy it again.")
    for is_good, problem in (
        (np.isfinite(sine + gamma), "lacks an angle. Give it, or remove the row"),
        (sine < 1, "is 90° or more from the boresight. Check the unit of xi and eta"),
        (np.isfinite(weight) & (weight > 0), "has no positive weight. Give one, or remove the row"),
    ):
        if not is_good.all():
            raise InputError(f"{path}: detector {is_good.argmin() + 1} {problem}.")
    return FocalPlane(np.arcsin(sine), np.arctan2(-xi, -eta), gamma, weight, _pairs(path, xi, eta))


def _pairs(path: str, xi: Array, eta: Array) -> Array:
    sights = np.rint(1e6 * np.column_stack([xi, eta])).astype(np.int64)
    _, pair, counts = np.unique(sights, axis=0, return_inverse=True, return_counts=True)
    if counts.max() > 2:
        raise InputError(
            f"{path}: detector {np.argmax(counts[pair] > 2) + 1} shares its line of sight with two "
            "or more others. Give each band a table of its own, with {receiver} in its name."
        )
    rows, firsts = np.argsort(pair, kind="stable"), np.cumsum(counts) - counts
    return np.column_stack([rows[firsts], np.where(counts > 1, rows[firsts + counts - 1], -1)])


def _require_units(path: str, gamma: Array) -> None:
    """Of a table that states none, and is taken to be in degrees."""
    if len(gamma) and 0 < np.abs(gamma).max() < 6.3:
        raise InputError(
            f"{path}: gamma stays within 2π, so the angles may be in radians. State the unit of "
            "each, as in xi [rad] or xi [deg]."
        )


def _from_ecsv(path: str, text: str) -> dict[str, Array]:
    table = records.read_ecsv(path, text)
    columns = {
        name: records.numbers_in(path, name, table[name])
        for name in ("quat", _WEIGHT)
        if name in table.colnames
    }
    if (quats := columns.get("quat")) is not None:
        if quats.shape[1:] != (4,) or not np.allclose(np.sum(quats**2, axis=1), 1, atol=1e-4):
            raise InputError(f"{path}: quat does not hold unit quaternions (x, y, z, w). Mend it.")
        x, y, z, w = quats.T
        angles = 2 * (w * x - y * z), -2 * (w * y + x * z), 2 * np.arctan2(z, w)
        return columns | dict(zip(_ANGLES, angles, strict=True))
    if not set(_ANGLES) <= set(table.colnames):
        raise InputError(f"{path}: it lacks the columns xi, eta and gamma, or quat. Add them.")
    degrees = {name: records.numbers_in(path, name, table[name], "deg") for name in _ANGLES}
    if not all(table[name].unit for name in _ANGLES):
        _require_units(path, degrees["gamma"])
    return columns | {name: np.radians(values) for name, values in degrees.items()}


def _from_text(path: str, text: str) -> dict[str, Array]:
    lines = records.filled_lines(path, text)
    for _, line in lines:
        names = [_NAME.fullmatch(" ".join(name.lower().split())) for name in split_names(line)]
        places = {name[1]: (at, name[2] or name[3]) for at, name in enumerate(names) if name}
        if set(_ANGLES) <= set(places):
            break
    else:
        raise InputError(f"{path}: no line names xi, eta and gamma. Name the columns in one.")
    if len(places) < sum(map(bool, names)):
        raise InputError(f"{path}: a column's name is given twice. Keep one.")
    body = {number: line for number, line in lines if not records.is_comment(line)}
    if not body:
        return dict.fromkeys(_ANGLES, np.empty(0))
    first, final = next(iter(body.values())), max(body)
    separator = min(
        records.SEPARATORS, key=lambda one: abs(len(records.cells_of(first, one)) - len(names))
    )
    rows, needed = {}, max(at for at, _ in places.values()) + 1
    for number, line in body.items():
        cells = records.cells_of(line, separator)
        # Unless spaces separate them, cells at the end may be empty.
        if separator == " " or not needed <= len(cells) <= len(names):
            records.require_width(path, number, len(cells), len(names), last=number == final)
        if cells[0].lower().rstrip(":s") in _SUMMARIES:
            raise InputError(f"{path}: line {number} is a {cells[0]}, not a detector. Remove it.")
        rows[number] = [cells[at] for at, _ in places.values()]
    columns = dict(zip(places, parse_rows(path, rows).T, strict=True))
    for name in _ANGLES:
        unit = re.sub(r"(rees?|ians?|utes?|s)$", "", places[name][1] or "deg").replace("°", "deg")
        if unit not in _RADIANS:
            raise InputError(f"{path}: {name} is in {unit[:20]!r}. Use deg, arcmin or rad.")
        columns[name] = columns[name] * _RADIANS[unit]
    if not all(places[name][1] for name in _ANGLES):
        _require_units(path, np.degrees(columns["gamma"]))
    return columns

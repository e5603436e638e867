"""TOAST's schedules for a telescope on the ground, as text or ECSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.notes import note
from modemix.files.tables import records
from modemix.files.tables.numerals import is_number, parse_rows
from modemix.files.tables.text import read_text
from modemix.spectra import Array

#: The place of the rotation, by a line's number of fields. The name, the azimuths and the
#: elevation follow it. Verbose lines have two MJDs before it, and the older ones lack a last field.
_ROTATION = {9: 2, 21: 4, 22: 4}
_DAY, _CLOCK = re.compile(r"\d+([-/.])\w+\1\d+"), re.compile(r"\d:\d\d")
_TIMES, _ANGLES = ("start_time", "stop_time"), ("boresight_angle", "azmin", "azmax", "el")
_LONGEST_DAYS = 7


@dataclass(frozen=True, eq=False)
class Schedule:
    """A site, and its scans at constant elevation in order of time. Angles are in degrees."""

    latitude: float
    longitude: float  #: east
    start: Array  #: in seconds of Unix time
    stop: Array
    rotation: Array  #: of the focal plane about the boresight
    low: Array  #: the azimuths between which it sweeps, from north through east
    high: Array  #: above `low`, and so perhaps above 360
    elevation: Array


def read_schedule(path: str | Path) -> Schedule:
    """While a file's text stays the same, so does the object."""
    return _parsed(str(path), read_text(path))


@lru_cache(4)
def _parsed(path: str, text: str) -> Schedule:
    site, places, times, angles = (_from_ecsv if records.is_ecsv(text) else _from_text)(path, text)
    if not places:
        raise InputError(f"{path}: it has no scans. If it is cut off, copy it again.")
    if not (abs(site[0]) <= 90 and abs(site[1]) <= 360):
        raise InputError(
            f"{path}: the site is at latitude {site[0]:g} and longitude {site[1]:g}. "
            "Give both in degrees, in that order."
        )
    start, stop = np.transpose(
        [[_seconds(path, at, one) for one in two] for at, two in zip(places, times, strict=True)]
    )
    rotation, low, high, elevation = angles.T
    high = high + 360 * (high < low)
    moves = (high != low) & (stop != start)
    for is_good, problem in (
        ((np.abs(angles) <= 720).all(axis=1), "an angle is missing, or beyond ±720°"),
        (stop >= start, "the scan stops before it starts"),
        (stop - start <= _LONGEST_DAYS * 86400, f"the scan lasts over {_LONGEST_DAYS} days"),
        (high >= low, "the azimuths are over a turn apart, and in falling order"),
        (~moves | (elevation > 0) & (elevation < 90), "the elevation is not between 0° and 90°"),
    ):
        if not is_good.all():
            raise InputError(f"{path}: in {places[is_good.argmin()]}, {problem}. Correct it.")
    if not moves.any():
        raise InputError(f"{path}: none of its scans moves in azimuth. Give scans that sweep.")
    if not moves.all():
        note.left("%s: %d scans that do not move in azimuth are left out.", path, (~moves).sum())
    columns = np.array([start, stop, rotation, low, high, elevation])[:, moves]
    return Schedule(float(site[0]), float(site[1]), *columns[:, np.lexsort(columns[::-1])])


def _seconds(path: str, place: str, text: str) -> float:
    try:
        time = datetime.fromisoformat(" ".join(text.upper().replace("/", "-").split()))
    except ValueError:
        raise InputError(
            f"{path}: {place} has the time {text[:40]!r}. Write it as 2027-01-31 23:59:00, in UTC."
        ) from None
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


#: The latitude and longitude; and each scan's place in the file, two times and four `_ANGLES`.
_Contents = tuple[Sequence[float], list[str], list[list[str]], Array]


def _from_ecsv(path: str, text: str) -> _Contents:
    table, keys = records.read_ecsv(path, text), ("site_lat", "site_lon")
    lacking = [name for name in _TIMES + _ANGLES if name not in table.colnames]
    if lacking := lacking + [key for key in keys if key not in table.meta]:
        raise InputError(
            f"{path}: it lacks {', '.join(lacking)}. Give TOAST's schedule of a ground telescope."
        )
    site = [float(records.numbers_in(path, key, table.meta[key], "deg").mean()) for key in keys]
    times = [[*map(str, two)] for two in table.iterrows(*_TIMES)]
    angles = np.transpose([records.numbers_in(path, one, table[one], "deg") for one in _ANGLES])
    return site, [f"row {row + 1}" for row in range(len(table))], times, angles


def _site(line: str) -> list[str] | None:
    """The numbers in a line of two names, the latitude, the longitude and the altitude."""
    for separator in records.SEPARATORS:
        cells = records.cells_of(line, separator)
        if len(cells) >= 5 and all(map(is_number, cells[-3:])) and not is_number(cells[0]):
            return cells[-3:]
    return None


def _fields(line: str, separator: str) -> list[str]:
    """With each date and its time of day as one."""
    cells = records.cells_of(line, separator)
    for at in (0, 1):
        if len(cells) > at + 1 and _DAY.fullmatch(cells[at]) and _CLOCK.search(cells[at + 1][:5]):
            cells[at : at + 2] = [" ".join(cells[at : at + 2])]
    return cells


def _layout(path: str, number: int, line: str) -> tuple[str, int]:
    """The separator and the number of fields, from the first scan."""
    counts = {separator: len(_fields(line, separator)) for separator in records.SEPARATORS}
    for separator, count in counts.items():
        if count in _ROTATION:
            return separator, count
    raise InputError(
        f"{path}: line {number} is not a scan in one of TOAST's formats, or is cut off. Give the "
        "start, stop, rotation, name, least and greatest azimuth, elevation, pass and sub-pass, "
        "separated by spaces, tabs, bars, commas or semicolons."
    )


def _from_text(path: str, text: str) -> _Contents:
    lines = [one for one in records.filled_lines(path, text) if not records.is_comment(one[1])]
    site, layout, times, rows = None, None, [], dict[int, list[str]]()
    for number, line in lines:
        # TOAST passes over these too.
        if "SPECIAL" in line:
            continue
        is_timed = _CLOCK.search(line)
        if not is_timed and (found := _site(line)):
            if site is None:
                site, rows[number] = found, [*found, "0"]
            elif found != site:
                raise InputError(f"{path}: line {number} gives a second site. Keep one in a file.")
        # Titles may stand above the site, and the columns' names above the scans.
        elif site and (is_timed or layout or line.lstrip()[0].isdigit()):
            separator, width = layout = layout or _layout(path, number, line)
            cells, at = _fields(line, separator), _ROTATION[width]
            records.require_width(path, number, len(cells), width, last=number == lines[-1][0])
            times.append(cells[:2])
            rows[number] = [cells[at], *cells[at + 2 : at + 5]]
        elif len(_CLOCK.findall(line)) > 1 and _DAY.match(line.lstrip(' \t"')):
            break
    if site is None:
        raise InputError(
            f"{path}: no site stands above its scans. TOAST's schedule starts with a line of the "
            "site's and the telescope's names, the latitude, the longitude and the altitude."
        )
    values = parse_rows(path, rows)
    return values[0, :2].tolist(), [f"line {number}" for number in rows][1:], times, values[1:]

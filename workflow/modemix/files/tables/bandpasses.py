"""A receiver's transmission against frequency, from text or FITS."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from modemix.errors import InputError
from modemix.files.columns import list_columns, pick_column
from modemix.files.fits import find_extensions, read_columns
from modemix.files.labels import choose, plain
from modemix.files.notes import note
from modemix.files.stream import is_fits
from modemix.files.tables.text import check_finite, read_table, split_names
from modemix.spectra import Array

_LIGHT = 299.792458  # mm·GHz
#: Each unit's spellings, and its conversion to GHz.
_UNITS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "GHz": ("ghz|gigahertz", lambda x: x),
    "Hz": ("hz|hertz", lambda x: x / 1e9),
    "MHz": ("mhz", lambda x: x / 1e3),
    "THz": ("thz", lambda x: x * 1e3),
    "cm^-1": (r"cm[ ^*(]*[-−]1|1 ?/ ?cm|icm|inv(?:erse)?[ _.]*cm", lambda x: x * _LIGHT / 10),
    "mm": ("mm|millimet(?:er|re)s?", lambda x: _LIGHT / x),
    "um": ("um|μm|microns?|micromet(?:er|re)s?", lambda x: 1e3 * _LIGHT / x),
}
_SETTINGS = {
    **{name.lower().replace("^", ""): name for name in _UNITS},
    **{"1/cm": "cm^-1", "μm": "um", "micron": "um"},
}
_AXIS = re.compile(r"freq|wave|lambda|λ|hz|^\W*(nu|ν|f)(?![a-z])")
_TRANSMISSION = re.compile(r"trans|resp|pass|weight|throughput|tau")
_UNUSED = re.compile(r"err|unc|sig|std|flag")
_MAYBE_RJ = re.compile(r"rayleigh|antenna temp|(?<![a-z])(rj|lfi)(?![a-z])")
# How far a band's centre may be from its name, and where any CMB band lies, in GHz.
_NEAR, _PLAUSIBLE = 1.3, (10, 1000)
# As shares: the widest step within a band of its centre, and the most that noise takes away.
_COARSEST, _MOST_NEGATIVE = 0.1, 0.2


class _Table(NamedTuple):
    values: Array
    names: list[str]  #: of each column, or empty
    header: list[str]
    is_rj: bool = False


def read_bandpass(
    path: str | Path,
    nominal: float | None = None,
    *,
    units: str | None = None,
    response: str | None = None,
    column: str | int | None = None,
    extension: str | None = None,
) -> tuple[Array, Array]:
    """Rising frequencies in GHz, and the response to spectral radiance at each, with a peak of 1.

    The band must lie near the `nominal` frequency in GHz, if there is one. The other arguments
    are the keys of a receiver's `bandpass`.
    """
    if extension and not is_fits(path):
        raise InputError(f"{path}: this is text, which has no extensions. Remove `extension`.")
    table = _read_fits(path, nominal, extension) if is_fits(path) else _read_text(path)
    first, second = _columns(path, table, column)
    axis, transmission = table.values[:, first], table.values[:, second]
    check_finite(path, axis, "the frequency")
    check_finite(path, transmission, "the transmission")
    if (axis < 0).any() or not (np.diff(np.sort(axis)) > 0).all() or (axis > 0).sum() < 3:
        raise InputError(
            f"{path}: column {first + 1} is not three or more frequencies, each given once. Give "
            "a row for each frequency, with its transmission beside it."
        )
    axis, transmission = axis[axis > 0], transmission[axis > 0]
    if -transmission.clip(max=0).sum() >= _MOST_NEGATIVE * transmission.clip(min=0).sum():
        raise InputError(
            f"{path}: the transmission is zero, or much of it is negative. Give it on a linear "
            "scale, not in dB."
        )
    stated = _stated_units([table.names[first]]) or _stated_units(table.header)
    if setting := choose(path, "units", units, None, _SETTINGS):
        stated = [setting]
    unit = _unit(path, axis, transmission, stated, nominal)
    order = np.argsort(ghz := _UNITS[unit][1](axis))
    ghz, transmission = ghz[order], transmission[order]
    _check_steps(path, ghz, transmission)
    note.taken("%s: read a bandpass from column %d, against %s", path, second + 1, unit)
    if _is_rj(path, table, response):
        transmission = transmission / ghz**2
    return ghz, transmission / transmission.max()


def _read_text(path: str | Path) -> _Table:
    try:
        table = read_table(path)
    except InputError as error:
        raise InputError(str(error).replace("each multipole", "each frequency")) from None
    width, last = table.values.shape[1], "".join(table.header[-1:])
    if re.fullmatch(r"(?![#%!])(\S+ )?\S+[,;\s]+-?\d*\.\d+(e[-+]?\d+)?", last, re.IGNORECASE):
        raise InputError(
            f"{path}: the line {last[:40]!r} starts with no frequency. Correct it, or start it "
            "with # if it is a comment."
        )
    for names in map(split_names, reversed(table.header)):
        # A table's index has no name.
        names = [""] * bool(len(names) == width - 1 and table.values[0, 0] == 0) + names
        if len(names) == width and any(map(_is_axis, names)):
            return _Table(table.values, names, [*table.header])
    return _Table(table.values, [""] * width, [*table.header])


def _read_fits(path: str | Path, nominal: float | None, wanted: str | None) -> _Table:
    """Planck's instrument models hold many bands, and LFI's respond to antenna temperature."""
    every = [one for one in find_extensions(path) if one.is_table]
    pattern = re.escape(wanted.strip().upper()) if wanted else f"BANDPASS_F?0*{nominal or 0:.0f}"
    found = [one for one in every if re.fullmatch(pattern, one.text("EXTNAME"))]
    if not (found := found or every * (len(every) == 1 and not wanted)):
        names = list_columns(dict(enumerate(one.text("EXTNAME") for one in every)))
        cure = f"Set extension to one of {names}." if every else "Give a table, and no image."
        raise InputError(f"{path}: nothing shows which extension is the bandpass. {cure}")
    own = found[0]
    if own.text("PIXTYPE") == "HEALPIX":
        raise InputError(f"{path}: this is a HEALPix map. Give a table of transmission.")
    is_lfi = bool(re.match(r"BANDPASS_0(30|44|70)", own.text("EXTNAME")))
    return _Table(read_columns(own), own.names, [*own.units, *own.comments], is_lfi)


def _is_axis(name: str) -> bool:
    """A name such as 150GHz is that of a band."""
    return bool(_AXIS.search(plain(name))) and not re.search(r"\d\d", name)


def _columns(path: str | Path, table: _Table, column: str | int | None) -> tuple[int, int]:
    """Those of the frequency and of the transmission."""
    first = next((index for index, name in enumerate(table.names) if _is_axis(name)), 0)
    others = {index: name for index, name in enumerate(table.names) if index != first}
    if column is not None:
        return first, pick_column(path, "column", column, others)
    peaks = np.nan_to_num(table.values).max(axis=0)
    usable = [i for i, name in others.items() if i > first and not _UNUSED.search(plain(name))]
    named = [i for i, name in others.items() if _TRANSMISSION.search(plain(name))]
    rivals = [i for i in named if i in usable or i < first] or usable
    if not rivals:
        raise InputError(
            f"{path}: there is no column of transmission. Give it after the frequency."
        )
    # A later column that is far smaller is the error.
    if any(peaks[i] > 0.2 * abs(peaks[rivals[0]]) for i in rivals[1:]):
        raise InputError(
            f"{path}: nothing shows which of the columns {list_columns(others)} is the "
            "transmission. Write bandpass: {path: ..., column: ...} with one of them."
        )
    return first, rivals[0]


def _stated_units(lines: list[str]) -> list[str]:
    """A unit after a number, as in "the 150 GHz band", is not that of a column."""
    text = plain("\n".join(lines))
    return [
        name
        for name, (spellings, _) in _UNITS.items()
        if re.search(rf"(?<![a-z\d])(?<!\d[ _-])(?:{spellings})(?![a-z])", text)
    ]


def _unit(
    path: str | Path, axis: Array, transmission: Array, stated: list[str], nominal: float | None
) -> str:
    """One that is stated, or else GHz, provided that it puts the band where it must be."""
    centre = np.average(axis, weights=transmission * (transmission > transmission.max() / 10))
    centres = {name: float(convert(centre)) for name, (_, convert) in _UNITS.items()}
    low, high = (nominal / _NEAR, nominal * _NEAR) if nominal else _PLAUSIBLE
    fitting = [name for name, ghz in centres.items() if low <= ghz <= high]
    if len(agreed := [name for name in stated if name in fitting]) == 1:
        return agreed[0]
    if not stated and "GHz" in fitting and (nominal or len(fitting) == 1):
        note.assumed("%s: it states no unit of frequency, and is taken as GHz", path, usual=True)
        return "GHz"
    found = f"{centre:.4g} {' or '.join(stated)}" if stated else f"{centre:.4g}, in no stated unit"
    expected = f", and the receiver is at {nominal:g} GHz" if nominal else ""
    cure = (
        f"If that is in {' or '.join(fitting)}, write bandpass: {{path: ..., units: {fitting[0]}}}."
        if fitting
        else f"Check the file, its `units` ({', '.join(_UNITS)}) and the receiver's `frequency`."
    )
    raise InputError(f"{path}: the bandpass is centred on {found}{expected}. {cure}")


def _check_steps(path: str | Path, ghz: Array, transmission: Array) -> None:
    """Rows are summed, so that the corners of a top hat would count as two lines."""
    within = transmission > transmission.max() / 10
    steps = np.diff(ghz)[within[1:] & within[:-1]]
    if steps.max(initial=0) > _COARSEST * ghz[within].mean():
        raise InputError(
            f"{path}: rows within the band are {steps.max():.3g} GHz apart, too far to integrate "
            f"over. Give one at least every {ghz[within].mean() / 50:.1g} GHz."
        )


def _is_rj(path: str | Path, table: _Table, response: str | None) -> bool:
    text = plain("\n".join([Path(path).name, *table.header]))
    if response or table.is_rj or "spectral radiance" in text:
        return response == "rj" if response else table.is_rj
    if match := _MAYBE_RJ.search(text):
        raise InputError(
            f"{path}: its name or header has {match[0]!r}, so this may be the response to a "
            "Rayleigh-Jeans source. Write bandpass: {path: ..., response: rj} if it is, and "
            "response: radiance if it is the response to spectral radiance."
        )
    note.assumed("%s: it is taken as the response to spectral radiance", path, usual=True)
    return False

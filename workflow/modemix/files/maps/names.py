"""What the names of a map's columns say, and its units."""

import re

_STOKES = re.compile(
    r"(?:STOKES|MAP|SIGNAL|POL|SKY)?_?(TEMPERATURE|TEMP|INTENSITY|[TIQU])"
    r"_?(?:STOKES|POLARI[SZ]ATION|POL|MAP|SIGNAL|CMB|ML|MEAN)?(?:_MAP)?"
)
_NOT_SKY = re.compile(r"OBS|HIT|COV|VAR|WEIGHT|WGT|MASK|ERR|SIGMA|RMS|NOISE|SPUR|^[TIQU]{2}$")
_OF_A_MATRIX = r"(?:INV_?COV|ICOV|COV|IVAR|VAR|WEIGHTS?|WGT|W)"
_ELEMENT = re.compile(rf"(?:{_OF_A_MATRIX}_?)?([TIQU])_?([TIQU])(?:_?{_OF_A_MATRIX})?")
#: μK in one of each unit.
MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0}
UNITS = {unit.lower(): unit for unit in MICROKELVIN}
NO_UNIT = ("", "unknown", "none", "n/a")


def _plain(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().upper())


def stokes_parameter(name: str) -> int | None:
    """0, 1 or 2 for a name of T, Q or U."""
    match = _STOKES.fullmatch(_plain(name))
    return {"Q": 1, "U": 2}.get(match[1], 0) if match else None


def matrix_element(name: str) -> tuple[int, int] | None:
    """The row and column, each 0, 1 or 2 for I, Q or U, for a name such as QU or II_COV."""
    if not (match := _ELEMENT.fullmatch(_plain(name))):
        return None
    row, column = ({"Q": 1, "U": 2}.get(letter, 0) for letter in match.groups())
    return row, column


def could_be_sky(name: str) -> bool:
    return not _NOT_SKY.search(name.upper())


def band_unit(unit: str) -> tuple[str, float] | None:
    """uK_RJ or MJy/sr, whose temperature depends on the band, and how many of it are in `unit`."""
    plain = unit_spelling(unit)
    if kelvin := re.fullmatch(r"([mu]?k)(rj|rayleighjeans|antenna|ant)", plain):
        return "uK_RJ", MICROKELVIN[UNITS[kelvin[1]]]
    if jansky := re.fullmatch(r"([mk]?)jy(/sr|\.?sr\^?1)", plain):
        return "MJy/sr", 1e-9 if "mJy" in unit else {"m": 1, "k": 1e-3, "": 1e-6}[jansky[1]]
    return None


def unit_spelling(unit: str) -> str:
    """k, mk or uk for the usual spellings of a thermodynamic temperature."""
    unit = re.sub(r"cmb|thermodynamic|thermo|[\s_,()\[\]{}$\\-]", "", unit.lower())
    return re.sub("micro|mu|µ|μ", "u", unit).replace("milli", "m").replace("kelvin", "k")

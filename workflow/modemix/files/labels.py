"""What headers and settings say: column names, C_ℓ or D_ℓ, and units."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

from modemix.errors import InputError
from modemix.files.notes import note
from modemix.spectra import SPECTRA

#: μK² in one of each unit. A dimensionless spectrum is of ΔT/T, with T = 2.7255 K.
UNIT_SCALES = {"uK2": 1.0, "mK2": 1e6, "K2": 1e12, "dimensionless": 2.7255e6**2}
UNITS = {unit.lower(): unit for unit in UNIT_SCALES}
QUANTITIES = {"cl": "cl", "dl": "dl"}
ELL = "ell"
SPECTRUM_NAMES = (*SPECTRA, "ET", "BE", "BT")

_ELL = re.compile(
    r"(?:(?:eff|effective|mean|central|binned)_?)?(?:l|ell?|multipole)s?"
    r"(?:_?(?:eff|effective|b|bins?|binned|c|cen|cent|cent(?:er|re)s?|mean|mid|av[eg]|l"
    r"|vals?|values?|arr|array|moments?(?:_l)?|number|index))?|bin_?cent(?:er|re)s?"
)
_SPECTRUM = re.compile(r"(?:[cd]_?[lb]?s?[_^]?)?([teb])[x_-]?([teb])(?:_?[cd]_?ls?)?")
_UNUSED = re.compile(
    r"px?[pte]|[te]x?p|dd|d[te]|[te]d|[te]?phi(?:phi)?|\w+_err|skip|ignore|x|[-_]?"
    # Number counts and galaxy lensing, as CLASS and CAMB name them.
    r"|(?:\w+(?:\[\d+])?-)?(?:dens|lens)\[\d+]|(?:[tep]|w\d+)xw\d+|w\d+x[tep]"
)
_HEALPIX_NAMES = {
    **{"temperature": "TT", "gradient": "EE", "curl": "BB"},
    **{"g-t": "TE", "c-t": "TB", "c-g": "EB", "t-g": "ET", "t-c": "BT", "g-c": "BE"},
}

_CL = r"(?:(?<![a-z])c_?l(?:'?s)?(?=[teb]{2}\b|[^a-z]|$))"
_DL = r"(?:(?<![a-z])d_?l(?:'?s)?(?=[teb]{2}\b|[^a-z]|$))"
_FACTOR = (
    rf"(?:{_CL}[ *]*)?"
    r"\[?l[ *]*\(l ?\+ ?1\)[ *]*(?:c_?l\S{0,4}? ?)?/ ?\(?2[ *]*pi\)?]?"
    rf"(?:[ *]*{_CL})?"
)
_DENIED = rf"\b(?:not|no|without)\b[a-z ]{{0,20}}?(?:{_FACTOR}|{_DL}|{_CL})"
_UNIT = re.compile(
    r"(?:^|(?<=[\s\[(_=:,;|\"]))(?<![?\ufffd] )(u|m|)k(?:_?cmb)?[\])]?(?:\^|\*\*)?2(?!\d)"
)


def choose(
    path: str | Path, key: str, setting: str | None, stated: str | None, known: Mapping[str, str]
) -> str | None:
    """The user's setting if there is one, and else what the header states."""
    if setting is None:
        return stated
    chosen = known.get(re.sub(r"[\s_^*]", "", plain(str(setting))))
    if chosen is None:
        options = ", ".join(dict.fromkeys(known.values()))
        raise InputError(f"{path}: {key} is set to {setting!r}. Use one of {options}.")
    if stated not in (None, chosen):
        note.converted(
            "%s: the header says %s, but the setting %s: %s wins", path, stated, key, chosen
        )
    return chosen


def plain(text: str) -> str:
    """Lower-case text with ℓ, μ, π, superscripts and LaTeX each spelled one way."""
    text = unicodedata.normalize("NFKC", text).lower()
    text = re.sub(r"\\(?:mathrm|rm |text|,)|[\\${}]", "", text)
    text = re.sub(r"(?:micro|mu|μ|(?<![a-z])u)[ ~-]*(?=k)", "u", text)
    text = (
        re.sub(r"(?:milli|(?<![a-z])m)[ ~-]*(?=k)", "m", text)
        .replace("kelvin", "k")
        .replace("π", "pi")
    )
    return re.sub(r"(?<![a-z])(d?)ell(?![a-z])", r"\1l", text).strip()


def _unnumbered(name: str) -> str:
    """A plain name without the number that CLASS puts before it."""
    return re.sub(r"^\d+\s*:\s*", "", plain(name))


def column_role(name: str) -> str | None:
    """`ELL`, a name from `SPECTRUM_NAMES`, or None for any other column."""
    bare = re.sub(r"[\[(]([teb]{2})[])]", r"_\1", _unnumbered(name))
    bare = re.sub(r"(?:\[.*?]|\(.*?\))(?:\^?2)?|[_ /][um]?k\^?2$", "", bare).strip()
    bare = re.sub(r"[\s_]+", "_", bare).replace("c_ell", "cl").replace("cell", "cl")
    if _ELL.fullmatch(bare):
        return ELL
    if match := _SPECTRUM.fullmatch(bare):
        return (match[1] + match[2]).upper()
    return _HEALPIX_NAMES.get(bare.replace("_", "-"))


def is_unused_column(name: str) -> bool:
    """Whether a name is that of lensing, number counts, an error, or a column to skip."""
    return _UNUSED.fullmatch(_unnumbered(name)) is not None


def stated_quantities(lines: Iterable[str]) -> set[str]:
    """Which of "cl" and "dl" a header mentions."""
    found = set()
    for line in map(plain, lines):
        # CLASS explains its lensing columns in words that do not apply to the others.
        line = re.sub(r"c_?l[_^]?(?:phi|dd|gg|pp)", "", line)
        line, factors = re.subn(_FACTOR, " ", re.sub(_DENIED, " ", line))
        if factors or re.search(_DL, line):
            found.add("dl")
        if re.search(_CL, line):
            found.add("cl")
    return found


def stated_units(lines: Iterable[str]) -> set[str]:
    """Which of `UNIT_SCALES` a header mentions."""
    found = set()
    for line in map(plain, lines):
        found |= {UNITS[f"{prefix}k2"] for prefix in _UNIT.findall(line)}
        if "dimensionless" in line:
            found.add("dimensionless")
    # Beside a real unit, "dimensionless" describes ℓ or the lensing potential.
    return found - {"dimensionless"} or found

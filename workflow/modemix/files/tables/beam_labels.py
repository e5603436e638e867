"""What the column names and comments of a beam file say."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from modemix.files.labels import ELL, column_role, plain

AMPLITUDE, SQUARE = "bl", "bl2"
#: "Window function" is B_ℓ to HEALPix and Planck, and its square to WMAP.
EITHER = "either"
BEAM_QUANTITIES = {
    **dict.fromkeys(("bl", "b", "b(l)", "bell", "amplitude"), AMPLITUDE),
    **dict.fromkeys(("bl2", "b2", "b(l)2", "bell2", "blsq", "blsquared", "squared"), SQUARE),
    **dict.fromkeys(("wl", "w", "w(l)", "well"), SQUARE),
}
TEMPERATURE, POLARIZATION, ANGLE, UNUSED = "temperature", "polarization", "angle", "unused"

_OF_L = r"(?:[_ ]?(?:l|ell)|_?[tep]?\(l\))"
_START, _END = r"(?<![a-z0-9])", r"(?![a-z])"
_TWO = r"[)|\]>]*\s?(?:\^|\*\*)\s?\(?2\)?(?!\d)"
_SUBSCRIPT = r"(?:[_^]?(?:tt?|ee?|p|pol))?"
_SQUARED = re.compile(
    rf"{_START}(?:(?:b{_OF_L}?|beam){_SUBSCRIPT}(?:{_TWO}|2(?!\d)){_OF_L}?"
    rf"|(?:(?:b{_OF_L}?|beam|amplitude)[ _]?)?(?:squared|sqr?){_END}(?:[ _](?:b{_OF_L}|amplitude))?"
    rf"|square of (?:the )?(?:b{_OF_L}|beam)|b{_OF_L} ?\* ?b{_OF_L}|w{_OF_L}{_SUBSCRIPT}{_END})"
)
_PLAIN_BEAM = re.compile(rf"{_START}(?:b{_OF_L}{_SUBSCRIPT}|amplitude){_END}")
_VAGUE = re.compile(r"window|(?<![a-z])wf(?![a-z])|power(?![ -](?:spectr|law))")
_DENIED = re.compile(
    rf"\b(?:not|un|non)[ -]?(?:(?:its|the|yet) )?(?:squared?|w{_OF_L}|b{_OF_L}{_TWO})"
    rf"|(?:sqrt|square root of)[ (]*(?:the )?(?:w{_OF_L}|window)"
)
# A recipe such as C_l(map) = B_l^2 C_l(sky) does not say what the file holds.
_ASIDE = re.compile(
    r"pixel[ _-]?window|half[ -]power|\w+ squared? (?:deg|arc)\w*|chi[ -]?squared"
    r"|(?:deg|arc)\w* squared|[^;.]*(?<![a-z])c(?:_?l(?![a-z])|\w*\(l).*[*=].*"
    r"|[^;.]*=.*(?<![a-z])c(?:_?l(?![a-z])|\w*\(l).*"
)
_ANGLE = re.compile(
    r"(?:theta|θ|radius|radial|angle|angular|offset|distance)\w*"
    r"|(?:r|th|ang|rad|radians?|deg|degrees?|arcmin|arcsec)(?:\b|_)"
)
_ERROR = re.compile(r"err|sigma|σ|std|uncert|delta|eigen|(?<![a-z])(?:d_?b_?l?|var|rms)(?![a-z])")
_FIELDS = {
    **dict.fromkeys(("t", "tt", "i", "int", "intensity", "temp", "temperature"), TEMPERATURE),
    **dict.fromkeys(("e", "ee", "p", "pp", "pol", "polar", "grad", "gradient"), POLARIZATION),
    **dict.fromkeys(("polarization", "polarisation", "qu"), POLARIZATION),
    **dict.fromkeys(("bb", "curl", "te", "tb", "eb", "et", "bt", "leakage"), UNUSED),
}
_FILLER = {"b", "w", "l", "beam", "window", "function", "transfer", "ghz", "mode", "the"}


@dataclass(frozen=True)
class BeamLabel:
    """What one column's name says."""

    #: `ELL`, `ANGLE`, `TEMPERATURE`, `POLARIZATION` or `UNUSED`, if the name says.
    role: str | None = None
    quantity: str | None = None
    #: The rest of the name, which tells one band or array from another.
    band: str = ""


def beam_label(name: str) -> BeamLabel:
    """Take a name such as `B_l^2`, `bl_pol_150` or Planck's `TT_2_TT` apart."""
    text = plain(name)
    if column_role(name) == ELL or text.startswith("multipole"):
        return BeamLabel(ELL)
    if _ANGLE.match(text):
        return BeamLabel(ANGLE)
    if _ERROR.search(text):
        return BeamLabel(UNUSED)
    if match := re.fullmatch(r"([teb]{2})_2_([teb]{2})", text):
        return BeamLabel(_FIELDS.get(match[1], UNUSED) if match[1] == match[2] else UNUSED, SQUARE)
    if re.fullmatch("[gc]-[tg]", text):
        return BeamLabel(UNUSED)
    mentioned = stated_beam_quantities([name])
    if re.search(_TWO, text) or re.match(r"w(?:[tep]|2)?(?![a-z])", text):
        mentioned = {SQUARE}
    quantity = next(iter(mentioned)) if len(mentioned) == 1 else EITHER if mentioned else None
    bare = re.sub(rf"{_TWO}|squared|sqr?(?![a-z])|(?<=[bl])2(?!\d)", " ", text)
    words = [
        re.sub(r"^(?:[bw]l|[bw](?=[tep]$|pol|tt|ee)|beam)", "", word)
        for word in re.findall(r"[a-z]+|\d+", bare)
    ]
    role = next((_FIELDS[word] for word in words if word in _FIELDS), None)
    band = [word for word in words if word and word not in _FIELDS and word not in _FILLER]
    return BeamLabel(role, quantity, " ".join(band))


def stated_beam_quantities(lines: Iterable[str]) -> set[str]:
    """Which of `AMPLITUDE` and `SQUARE` some text mentions, or `EITHER` if it is vague."""
    found, vague = set(), False
    for line in map(plain, lines):
        line, denials = _DENIED.subn(" ", _ASIDE.sub(" ", line))
        line, squares = _SQUARED.subn(" ", line)
        if denials or "(amplitude)" in line:
            return {AMPLITUDE}
        if squares:
            found.add(SQUARE)
        if _PLAIN_BEAM.search(line):
            found.add(AMPLITUDE)
        vague = vague or bool(_VAGUE.search(line))
    return found or ({EITHER} if vague else set())


def describes_profile(lines: Iterable[str]) -> bool:
    """Whether comments speak of a profile in angle, and of nothing in ℓ."""
    text = " ".join(map(plain, lines))
    in_angle = re.search(r"profile|radial|radius|theta|θ", text)
    in_ell = re.search(r"(?<![a-z])[bw]?l(?![a-z])|multipole|transfer|window|transform", text)
    return bool(in_angle and not in_ell)

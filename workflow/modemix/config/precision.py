"""The config's `precision`, and the keys that modemix chooses with it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, field_validator

from modemix.config.parts import TestSkies, TheoryFile, keys_of
from modemix.settings import Number, Positive, Section

Choosable = Literal[
    "realizations",
    "sampling",
    "control_variate",
    "validation",
    "interp.nodes",
    "interp.band_centers",
    "interp.exact_below",
    "observer.thin",
]
#: Maps are kept in single precision, which a spectrum of many modes notices at about this σ.
FINEST = 0.001
_FEWEST_TESTS, _MOST_TESTS, _TESTS_STEP, _SHARE_FOR_TESTS = 16, 256, 8, 0.1


class Precision(Section):
    """How well the matrices must predict bandpowers. A bare number is taken for `sigma`."""

    sigma: Positive
    """In units of the scatter between single skies: the most that the error may be, as an rms over
    the bins of each spectrum. No bin may be off by over twice that.
    """
    noise: Annotated[Number, Field(ge=0)] = 0
    """The depth of Q and U in each band's map, in μK·arcmin. Its variance joins that scatter."""

    @field_validator("sigma")
    @classmethod
    def _within_reach(cls, sigma: float) -> float:
        if sigma < FINEST:
            raise ValueError(f"rounding alone is larger than {sigma:g}σ. Give {FINEST} or more.")
        return sigma


def _as_section(given: Any) -> Any:
    return given if given is None or isinstance(given, dict | Section) else {"sigma": given}


AnyPrecision = Annotated[Precision | None, BeforeValidator(_as_section)]


def keys_not_set(given: Mapping[str, Any]) -> list[str]:
    """Those that modemix can choose, and that a config's own keys leave open."""
    own = set(given)
    for name in ("interp", "observer"):
        section = given.get(name)
        keys = section.model_fields_set if isinstance(section, Section) else keys_of(section)
        own |= {f"{name}.{key}" for key in keys}
    return [key for key in get_args(Choosable) if key not in own]


def chosen_tests(precision: Precision | None, max_maps: int | None) -> dict[str, TestSkies]:
    """Enough test skies to show an error of about the precision, or a share of the maps."""
    count = float(_MOST_TESTS)
    if precision:
        count = min(count, max(_FEWEST_TESTS, (0.8 / precision.sigma) ** 2))
    if max_maps:
        count = min(count, _SHARE_FOR_TESTS * max_maps / 2)
    skies = _TESTS_STEP * math.floor(count / _TESTS_STEP + 1e-9)
    names = ("lcdm", "dust") if skies >= _FEWEST_TESTS else ()
    return {name: TestSkies(skies=skies, spectrum=TheoryFile(path=name)) for name in names}

"""What all settings share: no unknown keys, any letter case, and a choice among kinds."""

import difflib
import glob
import re
from collections.abc import Callable, Mapping, Set
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

#: The letter of each frame, by its name in a config.
FRAMES = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}
_ADDED: dict[str, Any] = {"added": True}


class KeyProblem(ValueError):
    """A problem with one key within the section that is being validated."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def frame_name(letter: str) -> str:
    """The config's name for C, G or E."""
    return next(name for name, own in FRAMES.items() if own == letter)


def closest(word: str, choices: Any) -> str:
    """A suggestion for a word that is none of the `choices`."""
    match = difflib.get_close_matches(word, list(choices), n=1)
    return f"Did you mean {match[0]}?" if match else f"Use one of {', '.join(choices)}."


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: Any) -> Any:
        if given is None:
            return {}
        if not isinstance(given, dict):
            return given
        tidy: dict[str, Any] = {}
        for written, value in given.items():
            key = str(written).strip().lower()
            if key not in cls.model_fields:
                raise KeyProblem(str(written), f"unknown key. {closest(key, cls.model_fields)}")
            if key in tidy:
                raise KeyProblem(key, "given twice, in different letter case. Keep one.")
            is_choice = get_origin(cls.model_fields[key].annotation) is Literal
            tidy[key] = lower(value) if is_choice else value
        return tidy

    def settings_without(self, exclude: Set[str] = frozenset()) -> dict[str, Any]:
        """The settings as a fingerprint takes them: less any `added` key that is at its default."""
        return {
            key: getattr(self, key)
            for key, field in type(self).model_fields.items()
            if key not in exclude
            and not (field.json_schema_extra == _ADDED and getattr(self, key) == field.default)
        }


def added(default: Any) -> Any:
    """The default of a key that the first release lacked. At it, finished work is still found."""
    return Field(default=default, json_schema_extra=_ADDED)


def lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"it is {str(value).lower()}. Give a number.")
    return value


def locate(name: str, info: ValidationInfo) -> str:
    """A path as it is, or beside the config file if it is only found there."""
    path, beside = Path(name).expanduser(), (info.context or {}).get("beside")
    if beside and not path.exists() and (beside / path).exists():
        return str(beside / path)
    return str(path)


def locate_pattern(name: str, info: ValidationInfo) -> str:
    """As `locate`, for a name that may hold placeholders such as {receiver}."""
    pattern = re.sub(r"\{\w+\}", "*", glob.escape(name))
    beside = (info.context or {}).get("beside")

    def is_in(folder: Any) -> bool:
        return next(glob.iglob(pattern, root_dir=folder), None) is not None  # noqa: PTH207

    return str(beside / name) if beside and not is_in(None) and is_in(beside) else name


def _existing(name: str, info: ValidationInfo) -> str:
    path = locate(name, info)
    if (info.context or {}).get("check_files") and not Path(path).is_file():
        raise ValueError(f"there is no file {name}. Give its path, from the working folder.")
    return path


def tag(name: str) -> str:
    """The tag of one form of a setting, marked so that error messages can leave it out."""
    return f"<{name}>"


class Kinds:
    """The kinds of one thing, such as observers. Each is imported when a config asks for it.

    `homes` gives each kind's name the `module:Class` of its settings, below `package`.
    """

    def __init__(self, package: str, homes: Mapping[str, str]) -> None:
        self._package, self._homes = package, homes

    @property
    def names(self) -> list[str]:
        """The first is the default."""
        return list(self._homes)

    def __getitem__(self, name: str) -> type[Section]:
        module, _, section = self._homes[name].partition(":")
        return getattr(import_module(f"{self._package}.{module}"), section)

    def parse(self, given: Any, info: ValidationInfo) -> Section:
        """The settings of the kind that a section, or a bare word, names."""
        if isinstance(given, Section):
            return given
        given = {"kind": given} if isinstance(given, str) else given
        keys = {lower(key): given[key] for key in given} if isinstance(given, dict) else {}
        name = str(lower(keys.get("kind", self.names[0])))
        if name not in self._homes:
            raise ValueError(f"its kind is unknown. Use one of {', '.join(self.names)}.")
        return self[name].model_validate(given, context=info.context)


def shorthand(key: str) -> BeforeValidator:
    """Let a bare word stand for a section with that one key."""
    expand: Callable[[Any], Any] = lambda value: {key: value} if isinstance(value, str) else value  # noqa: E731
    return BeforeValidator(expand)


Whole = Annotated[int, BeforeValidator(_not_a_switch)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_not_a_switch)]
Positive = Annotated[Number, Field(gt=0)]
File = Annotated[str, AfterValidator(_existing)]
FilePattern = Annotated[str, AfterValidator(locate_pattern)]


def _dec_range(dec: tuple[float, float]) -> tuple[float, float]:
    if not -90 <= dec[0] < dec[1] <= 90:
        raise ValueError(f"it is {list(dec)}. Give a rising pair of degrees within ±90.")
    return dec


Declinations = Annotated[tuple[Number, Number], AfterValidator(_dec_range)]


class Box(Section):
    """A patch of sky, in degrees. The default is the paper's."""

    ra: tuple[Number, Number] = (18.0, 80.0)
    """The patch runs east from the first limit, so `[340, 20]` passes through 0."""
    dec: Declinations = (-55.0, -15.0)
    """Its lower and upper declination. Both keys are equatorial in any `frame`."""


def locate_function(function: str, info: ValidationInfo) -> str:
    """As `locate_pattern`, for the file in `file.py:name`. A module's name is left as it is."""
    home, _, name = function.rpartition(":")
    return f"{locate_pattern(home, info)}:{name}" if home.endswith(".py") else function

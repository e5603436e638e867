"""The list of the kinds of filter, and those that take several detectors or several kinds.

The code of each is loaded by the jobs that use it.
"""

from collections.abc import Set
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    SerializeAsAny,
    ValidationInfo,
    field_validator,
    model_validator,
)

from modemix.observe.timestream.filters.base import Filter, StokesFilter
from modemix.observe.timestream.filters.stretch import FlagSet, PreparedFilter, Stretch
from modemix.observe.timestream.filters.template_kinds import Fitted, Synchronous, fit_together
from modemix.observe.timestream.filters.template_kinds import Order as Order
from modemix.settings import (
    File,
    KeyProblem,
    Kinds,
    Section,
    locate_function,
    lower,
)


class CommonMode(StokesFilter):
    """Removes the unweighted mean of the receiver's unflagged detectors at each sample."""

    kind: Literal["common_mode"] = "common_mode"

    subtracts_shared: ClassVar[bool] = True

    @property
    def needs_observations(self) -> bool:
        return False

    @property
    def needs_all_detectors(self) -> bool:
        return True

    @property
    def slowness(self) -> float:
        return 1

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return 0, 12 * length

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.observe.timestream.filters.common_mode import MeanOfDetectors

        return MeanOfDetectors(stretch, self.chosen(stretch))


class PythonFilter(StokesFilter):
    """Your own linear filter."""

    kind: Literal["python"] = "python"
    function: str
    """As `my/filters.py:time_constant`."""
    detectors: Literal["one", "all"] = "one"
    """How many it gets at a time. `all` holds an observation for up to 32 maps, at up to 128 bytes
    for each detector sample.
    """
    depends: list[File] = Field(default=[])
    """As for the `python` observer."""
    version: str = ""
    """As for the `python` observer."""

    @field_validator("function")
    @classmethod
    def _beside_the_config(cls, function: str, info: ValidationInfo) -> str:
        return locate_function(function, info)

    def settings_without(self, exclude: Set[str] = frozenset()) -> dict[str, Any]:
        """The content of its files counts, and not their names."""
        name = self.function.rpartition(":")[2]
        return super().settings_without({*exclude, "depends"}) | {"function": name}

    @property
    def needs_all_detectors(self) -> bool:
        return self.detectors == "all"

    @property
    def slowness(self) -> float:
        return 40

    def held(self, rows: int, length: int) -> tuple[int, int]:
        rows = rows if self.needs_all_detectors else 1
        return (1000 + 32 * rows) * length, 4 * rows * length

    def _function(self) -> Any:
        from modemix.observe.timestream.filters.function import UsersFunction

        return UsersFunction(self.function)

    def files(self) -> list[Path]:
        return [*self._function().files, *map(Path, self.depends)]

    def indirect_files(self) -> list[Path]:
        return list(self._function().imported_files())

    def checked(self, stretch: Stretch) -> Stretch:
        rows = np.flatnonzero(self.chosen(stretch))
        if len(rows):
            self._function().require_linear(stretch, rows if self.needs_all_detectors else rows[:1])
        return stretch

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.observe.timestream.filters.function import OnAllDetectors, OnOneDetector

        step = OnAllDetectors if self.needs_all_detectors else OnOneDetector
        return step(stretch, self.chosen(stretch), self._function())


FILTERS = Kinds(
    __package__,
    {
        "polynomial": "template_kinds:Polynomial",
        "ground": "template_kinds:Ground",
        "plate": "template_kinds:Plate",
        "common_mode": "settings:CommonMode",
        "highpass": "fourier_kinds:HighPass",
        "counter_1_over_f": "fourier_kinds:CounterOneOverF",
        "fourier": "fourier_kinds:Fourier",
        "demodulate": "fourier_kinds:Demodulate",
        "python": "settings:PythonFilter",
    },
)


def _parse(given: Any, info: ValidationInfo) -> Section:
    keys = set(map(lower, given)) if isinstance(given, dict) else set()
    if "joint" in keys:
        return Joint.model_validate(given, context=info.context)
    if "kind" not in keys and not isinstance(given, str | Filter):
        raise ValueError(f"it has no kind. Give one of {', '.join(FILTERS.names)}; or joint.")
    return FILTERS.parse(given, info)


def _parse_member(given: Any, info: ValidationInfo) -> Section:
    if not isinstance(member := _parse(given, info), Fitted):
        raise ValueError(
            "only polynomial, ground and plate can be fitted together. Give it a line of its own."
        )
    if isinstance(member, Synchronous) and member.trend is not None:
        raise KeyProblem("trend", "a joint fit has none. Put a polynomial in the fit instead.")
    if key := member.unfitted_key:
        raise KeyProblem(key, "with it, this is no least-squares fit. Give it a line of its own.")
    return member


AnyFilter = Annotated[SerializeAsAny[Filter], BeforeValidator(_parse)]
_Member = Annotated[SerializeAsAny[Fitted], BeforeValidator(_parse_member)]


class Joint(Filter):
    """Fits several sets of templates together, as TOAST's `FilterBin` does."""

    joint: Annotated[list[_Member], Field(min_length=1)]
    """Up to one each of `polynomial`, `ground` and `plate`."""

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for stokes in ("i", "qu"):
            names = [one.name for one in self.joint if stokes in one.stokes]
            if twice := [name for name in names if names.count(name) > 1]:
                raise KeyProblem(
                    "joint", f"{twice[0]} is in it twice. Keep one, or give each its own stokes."
                )
        if len({one.flags for one in self.joint}) > 1:
            raise KeyProblem("joint", "one fit has one set of flags. Give all the same.")
        return self

    @property
    def heeds(self) -> FlagSet:
        return self.joint[0].flags

    @property
    def needs_observations(self) -> bool:
        return any(one.needs_observations for one in self.joint)

    @property
    def slowness(self) -> float:
        return sum(one.slowness for one in self.joint)

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return sum(one.held(rows, length)[0] for one in self.joint), 0

    def checked(self, stretch: Stretch) -> Stretch:
        for one in self.joint:
            one.checked(stretch)
        return stretch

    @property
    def uses_ground(self) -> bool:
        return any(one.uses_ground for one in self.joint)

    def lacks(self, stretch: Stretch) -> str | None:
        return next(filter(None, (one.lacks(stretch) for one in self.joint)), None)

    def step(self, stretch: Stretch) -> PreparedFilter:
        return fit_together(self.joint, stretch)

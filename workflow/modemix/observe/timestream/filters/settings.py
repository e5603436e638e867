"""The kinds of filter. Each declares its keys, what it must see at once, its files and its cost.

The code of each is loaded by the jobs that use it.
"""

from abc import abstractmethod
from collections.abc import Sequence, Set
from itertools import compress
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

from modemix.errors import InputError
from modemix.observe.timestream.filters import shapes
from modemix.observe.timestream.filters.stretch import PreparedFilter, Stretch
from modemix.observe.timestream.scans.scan import INTENSITY
from modemix.settings import (
    Count,
    File,
    KeyProblem,
    Kinds,
    Number,
    Positive,
    Section,
    Whole,
    locate_function,
    lower,
)
from modemix.spectra import Array

Order = Annotated[Whole, Field(ge=0, le=50)]
#: So many templates cost about as much as `Rates.kernel` allows for.
_TEMPLATES_PER_KERNEL = 12


class Filter(Section):
    """One line of `observer.filters`."""

    @property
    def name(self) -> str:
        """What messages call it."""
        return str(vars(self).get("kind", "joint"))

    @property
    def needs_observations(self) -> bool:
        """Whether it acts on a whole observation at once, and not on each sweep by itself."""
        return True

    @property
    def needs_all_detectors(self) -> bool:
        return False

    #: Whether it takes flagged samples in too, and gives pseudo-detectors.
    demodulates: ClassVar[bool] = False
    #: Whether it only takes off something that it has found from all detectors.
    subtracts_shared: ClassVar[bool] = False

    @property
    @abstractmethod
    def slowness(self) -> float:
        """Its time per sample and map, roughly, in units of `Rates.kernel`."""

    @abstractmethod
    def step(self, stretch: Stretch) -> PreparedFilter:
        """Do all the work that is the same for every detector."""

    def held(self, rows: int, length: int) -> tuple[int, int]:
        """For a block of this size, about how many bytes it needs: at all, and for each map."""
        return 0, 0

    def checked(self, stretch: Stretch) -> Stretch:
        """Refuse a stretch that it cannot filter, and return the one that it leaves."""
        return stretch

    @property
    def uses_ground(self) -> bool:
        """Whether it needs the azimuth as an angle, and not only as an abscissa."""
        return False

    def lacks(self, stretch: Stretch) -> str | None:
        """A dataset that it needs and that is all zero here, as it is if a file has none."""
        return None

    def files(self) -> list[Path]:
        """Those whose content it depends on."""
        return []

    def indirect_files(self) -> list[Path]:
        """More of them, which its settings do not spell out."""
        return []


class StokesFilter(Filter):
    """A filter that can be kept to some of the demodulated timestreams."""

    stokes: Literal["iqu", "i", "qu"] = "iqu"
    """After demodulation, act on these pseudo-detectors alone."""

    def chosen(self, stretch: Stretch) -> Array:
        """Whether it acts on each row."""
        stokes = stretch.block.detectors.stokes
        if self.stokes == "iqu":
            return np.ones(len(stretch.block.flags), dtype=bool)
        if stokes is None:
            raise InputError(
                f"observer.filters: {self.name} is for {self.stokes.upper()} alone, but the "
                "timestreams are not demodulated there. Put {kind: demodulate} before it, give "
                "demodulated pointing, or remove stokes."
            )
        return np.equal(stokes == INTENSITY, self.stokes == "i")

    def checked(self, stretch: Stretch) -> Stretch:
        self.chosen(stretch)
        return stretch


class Fitted(StokesFilter):
    """Templates that are fitted to each detector by least squares, alone or in a `Joint`."""

    @property
    @abstractmethod
    def count(self) -> int:
        """How many of its templates touch one sample."""

    @abstractmethod
    def add_to(self, found: shapes.Shapes, stretch: Stretch) -> None:
        """Add its templates to those of a fit."""

    @property
    def slowness(self) -> float:
        return 0.5 + self.count / _TEMPLATES_PER_KERNEL

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return 24 * self.count * length, 0

    def step(self, stretch: Stretch) -> PreparedFilter:
        return _fit([self], stretch)


def _fit(members: Sequence[Fitted], stretch: Stretch) -> PreparedFilter:
    from modemix.observe.timestream.filters.fit import Fits

    chosen = np.array([one.chosen(stretch) for one in members]).T
    kinds, kind_of_row = np.unique(chosen, axis=0, return_inverse=True)
    each = [shapes.Shapes() for _ in kinds]
    for found, kind in zip(each, kinds, strict=True):
        # The ground's templates depend on the polynomial's order.
        for one in sorted(compress(members, kind), key=lambda one: one.needs_observations):
            one.add_to(found, stretch)
    return Fits(stretch, np.asarray(chosen.any(axis=1)), each, kind_of_row)


class Polynomial(Fitted):
    """Removes a polynomial from each detector in each sweep."""

    kind: Literal["polynomial"] = "polynomial"
    order: Order = 5
    """Its order."""
    abscissa: Literal["azimuth", "time"] = "azimuth"
    """What it is a function of."""

    @property
    def needs_observations(self) -> bool:
        return False

    @property
    def count(self) -> int:
        return self.order + 1

    def add_to(self, found: shapes.Shapes, stretch: Stretch) -> None:
        found.polynomials = self.count
        found.abscissa = stretch.azimuth if self.abscissa == "azimuth" else stretch.time

    def lacks(self, stretch: Stretch) -> str | None:
        return "azimuth" if self.abscissa == "azimuth" and not stretch.azimuth.any() else None


class Synchronous(Fitted):
    """Templates that last for an observation, beside which a slow trend can be fitted."""

    trend: Order | None = None
    """Also fit a polynomial of this order in time, over the observation."""
    detrend: bool = False
    """Whether that polynomial is removed too."""

    @model_validator(mode="after")
    def _has_trend(self) -> Self:
        if self.detrend and self.trend is None:
            raise KeyProblem("detrend", "there is no trend to subtract. Give its order as trend.")
        return self

    def _add_trend(self, found: shapes.Shapes, stretch: Stretch, lowest: int) -> None:
        if self.trend is not None:
            found.add(shapes.trend(stretch, lowest, self.trend), subtracted=self.detrend)


class Ground(Synchronous):
    """Removes a function of azimuth from each detector in each observation."""

    kind: Literal["ground"] = "ground"
    order: Order | None = None
    """Fit Legendre polynomials up to this order."""
    bin_width: Annotated[Number, Field(ge=0.05, le=360)] | None = None
    """Or fit bins, whose edges are multiples of this width."""
    by_direction: bool = False
    """Fit leftward and rightward sweeps separately."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.order is None) == (self.bin_width is None):
            raise KeyProblem("order", "give either it, or bin_width in degrees.")
        return self

    @property
    def count(self) -> int:
        own = 6 if self.order is None else (self.order + 1) * (1 + self.by_direction)
        return own + (self.trend or 0)

    def add_to(self, found: shapes.Shapes, stretch: Stretch) -> None:
        if self.order is not None:
            # As in TOAST's FilterBin, the orders that a sweep's polynomial has are left out.
            found.add(shapes.ground(stretch, found.polynomials, self.order, self.by_direction))
        elif self.bin_width:
            found.bins = shapes.ground_bins(stretch, np.radians(self.bin_width), self.by_direction)
        self._add_trend(found, stretch, 1)

    @property
    def uses_ground(self) -> bool:
        return True

    def lacks(self, stretch: Stretch) -> str | None:
        return None if stretch.azimuth.any() else "azimuth"


class Plate(Synchronous):
    """Removes harmonics of the half-wave plate's angle from each detector in each observation."""

    kind: Literal["plate"] = "plate"
    harmonics: Annotated[Count, Field(le=50)] = 8
    """The sines and cosines of 1 to so many times the angle are fitted."""

    @property
    def count(self) -> int:
        return 2 * self.harmonics + (0 if self.trend is None else self.trend + 1)

    def add_to(self, found: shapes.Shapes, stretch: Stretch) -> None:
        found.add(shapes.harmonics(stretch, self.harmonics))
        self._add_trend(found, stretch, 0)

    def lacks(self, stretch: Stretch) -> str | None:
        return None if stretch.plate.any() else "plate"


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


class HighPass(StokesFilter):
    """Removes the slow Fourier modes of each observation."""

    kind: Literal["highpass"] = "highpass"
    frequency: Positive
    """The cutoff, in Hz."""
    width: Annotated[Number, Field(ge=0)] = 0
    """The gain rises as sin² over this width in Hz, centred on the cutoff."""

    @model_validator(mode="after")
    def _above_zero(self) -> Self:
        if self.width > 2 * self.frequency:
            raise KeyProblem("width", "it reaches below 0 Hz. Give at most twice the frequency.")
        return self

    @property
    def slowness(self) -> float:
        return 2

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return 150 * length, 0

    def checked(self, stretch: Stretch) -> Stretch:
        if self.frequency + self.width / 2 >= (nyquist := stretch.sample_rate(self.name) / 2):
            raise InputError(
                f"observer.filters: highpass reaches the Nyquist frequency, {nyquist:.3g} Hz, and "
                "would leave nothing. Lower its frequency, which is in Hz."
            )
        return super().checked(stretch)

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.observe.timestream.filters.highpass import SlowModes

        rate = self.checked(stretch).sample_rate(self.name)
        return SlowModes(stretch, self.chosen(stretch), self.frequency / rate, self.width / rate)


class Demodulate(Filter):
    """Turns each detector into three that read I, Q and U, as TOAST's `Demodulate` does."""

    kind: Literal["demodulate"] = "demodulate"
    frame: Literal["focal_plane", "sky"] = "focal_plane"
    """That of the demodulated Q and U, in which they are filtered. `sky` is the maps'."""
    lowpass: Annotated[Number, Field(ge=0.01, le=2)] = 0.95
    """The low-pass's edge, in units of the plate's frequency. The band-pass reaches as far to each
    side of 4.
    """
    decimate: Annotated[Count, Field(le=1000)] = 3
    """One sample in so many is kept."""

    demodulates: ClassVar[bool] = True

    @property
    def slowness(self) -> float:
        return 40

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return (2000 + 3 * rows // self.decimate) * length, 0

    def checked(self, stretch: Stretch) -> Stretch:
        return self.step(stretch).after

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.observe.timestream.filters.demodulation import Demodulation

        return Demodulation(stretch, self.lowpass, self.decimate, on_sky=self.frame == "sky")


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
        "polynomial": "settings:Polynomial",
        "ground": "settings:Ground",
        "plate": "settings:Plate",
        "common_mode": "settings:CommonMode",
        "highpass": "settings:HighPass",
        "demodulate": "settings:Demodulate",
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
        return self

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
        return _fit(self.joint, stretch)

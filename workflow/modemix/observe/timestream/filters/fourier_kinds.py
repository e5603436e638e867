"""The kinds of filter that act on the Fourier modes of a whole observation."""

from collections.abc import Set
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from modemix.errors import InputError
from modemix.observe.timestream.filters.base import Filter, StokesFilter, require_below_nyquist
from modemix.observe.timestream.filters.stretch import ByFlags, FlagSet, PreparedFilter, Stretch
from modemix.settings import (
    Count,
    KeyProblem,
    Number,
    Positive,
    added,
    locate_function,
)


class HighPass(StokesFilter):
    """Removes the slow Fourier modes of each observation."""

    kind: Literal["highpass"] = "highpass"
    frequency: Positive
    """The cutoff, in Hz."""
    width: Annotated[Number, Field(ge=0)] = 0
    """The gain rises as sin² over this width in Hz, centred on the cutoff."""
    pad: bool = added(False)
    """Append zeros up to a length with no prime factor above 13, as sotodlib does."""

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
        rate = stretch.sample_rate(self.name)
        require_below_nyquist(self.name, self.frequency + self.width / 2, rate)
        return super().checked(stretch)

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.native.fourier import fast_size
        from modemix.observe.timestream.filters.highpass import SlowModes

        rate, n = self.checked(stretch).sample_rate(self.name), stretch.length
        size = fast_size(n) if self.pad else n
        slow_modes = SlowModes(n, size, self.frequency / rate, self.width / rate)
        return ByFlags(stretch, self.chosen(stretch), slow_modes.on_flags)


class Spectral(StokesFilter):
    """A gain on every Fourier mode of each observation, padded as a `highpass` can be."""

    flags: FlagSet = "none"
    """The samples that are first replaced by straight lines: the pointing's `filter_flags`, the
    map's flags, or none.
    """

    @property
    def slowness(self) -> float:
        return 10

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return 300 * length, 0

    def checked(self, stretch: Stretch) -> Stretch:
        stretch.sample_rate(self.name)
        return super().checked(stretch)


class CounterOneOverF(Spectral):
    """Multiplies each observation's Fourier modes by 1 / (1 + (knee / f)^slope)."""

    kind: Literal["counter_1_over_f"] = "counter_1_over_f"
    knee: Positive | None = None
    """In Hz. By default, each detector's own in the pointing file."""
    slope: Annotated[Positive, Field(le=20)] | None = None
    """Of the noise's power. By default, each detector's own in the pointing file."""

    def _numbers(self, stretch: Stretch) -> dict[str, Any]:
        plane = vars(stretch.block.detectors)
        return {name: vars(self)[name] or plane[name] for name in ("knee", "slope")}

    def lacks(self, stretch: Stretch) -> str | None:
        return next((name for name, own in self._numbers(stretch).items() if own is None), None)

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.observe.timestream.filters.gain import Gain, frequencies, inverse_noise

        if name := self.lacks(stretch):
            raise InputError(
                f"observer.filters: {self.name} has no {name} for an observation. Give the filter "
                "one, or write each detector's into every observation of the pointing file."
            )
        chosen, response = (
            self.chosen(stretch),
            partial(inverse_noise, frequencies(stretch, self.name)),
        )
        numbers = [np.broadcast_to(own, len(chosen)) for own in self._numbers(stretch).values()]
        return Gain(stretch, chosen, response, np.column_stack(numbers))


class Fourier(Spectral):
    """Multiplies each observation's Fourier modes by a gain of your own."""

    kind: Literal["fourier"] = "fourier"
    gain: str
    """As `my/filters.py:gain`. It takes an array of frequencies in Hz, from 0 up, and returns the
    real or complex gain at each.
    """

    @field_validator("gain")
    @classmethod
    def _beside_the_config(cls, gain: str, info: ValidationInfo) -> str:
        return locate_function(gain, info)

    def settings_without(self, exclude: Set[str] = frozenset()) -> dict[str, Any]:
        """The content of its file counts, and not its name."""
        return super().settings_without(exclude) | {"gain": self.gain.rpartition(":")[2]}

    def _function(self) -> Any:
        from modemix.observe.timestream.filters.function import UsersGain

        return UsersGain(self.gain)

    def files(self) -> list[Path]:
        return list(self._function().files)

    def indirect_files(self) -> list[Path]:
        return list(self._function().imported_files())

    def checked(self, stretch: Stretch) -> Stretch:
        self.step(stretch)
        return stretch

    def step(self, stretch: Stretch) -> PreparedFilter:
        from modemix.observe.timestream.filters.gain import Gain, frequencies

        chosen, gain = self.chosen(stretch), self._function()(frequencies(stretch, self.name))
        return Gain(stretch, chosen, lambda: gain, np.empty((len(chosen), 0)))


class Demodulate(Filter):
    """Turns each detector into three that read I, Q and U, as TOAST's `Demodulate` does,
    or with a `width` as sotodlib's `demod_tod`.
    """

    kind: Literal["demodulate"] = "demodulate"
    frame: Literal["focal_plane", "sky"] = "focal_plane"
    """That of the demodulated Q and U, in which they are filtered. `sky` is the maps'."""
    lowpass: Annotated[Number, Field(ge=0.01, le=2)] = 0.95
    """The low-pass's edge, in units of the plate's frequency. The band-pass reaches as far to each
    side of 4.
    """
    decimate: Annotated[Count, Field(le=1000)] = 3
    """One sample in so many is kept."""
    width: Positive | None = added(None)
    """Use sotodlib's filters, whose edges rise as sin² over this width in Hz, and flag nothing."""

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

        on_sky = self.frame == "sky"
        return Demodulation(stretch, self.lowpass, self.decimate, self.width, on_sky=on_sky)

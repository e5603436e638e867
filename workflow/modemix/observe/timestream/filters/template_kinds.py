"""The kinds of filter that subtract templates from each detector."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import compress
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    Field,
    model_validator,
)

from modemix.observe.timestream.filters import shapes
from modemix.observe.timestream.filters.base import StokesFilter, require_below_nyquist
from modemix.observe.timestream.filters.stretch import ByFlags, PreparedFilter, Stretch
from modemix.settings import (
    Count,
    KeyProblem,
    Number,
    Positive,
    Whole,
    added,
)
from modemix.spectra import Array

Order = Annotated[Whole, Field(ge=0, le=50)]
#: So many templates cost about as much as `Rates.kernel` allows for.
_TEMPLATES_PER_KERNEL = 12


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
    def unfitted_key(self) -> str | None:
        """The key that makes it other than a least-squares fit, if one does."""
        return None

    @property
    def slowness(self) -> float:
        return 0.5 + self.count / _TEMPLATES_PER_KERNEL

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return 24 * self.count * length, 0

    def step(self, stretch: Stretch) -> PreparedFilter:
        return fit_together([self], stretch)


def fit_together(members: Sequence[Fitted], stretch: Stretch) -> PreparedFilter:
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
    method: Literal["least_squares", "quadrature"] = added("least_squares")
    """`quadrature` is sotodlib's `legendre`: sums over straight lines across the flagged samples.
    It needs `abscissa: time`.
    """

    @model_validator(mode="after")
    def _sums_are_in_time(self) -> Self:
        if self.method == "quadrature" and self.abscissa != "time":
            raise KeyProblem(
                "method", "quadrature is over evenly spaced times. Add abscissa: time."
            )
        return self

    @property
    def is_plain(self) -> bool:
        """Whether its order and abscissa say all."""
        return (self.stokes, self.flags, self.method) == ("iqu", "filter", "least_squares")

    @property
    def unfitted_key(self) -> str | None:
        return "method" if self.method == "quadrature" else None

    def step(self, stretch: Stretch) -> PreparedFilter:
        if self.method != "quadrature":
            return super().step(stretch)
        from modemix.observe.timestream.filters.quadrature import Quadrature

        return ByFlags(stretch, self.chosen(stretch), Quadrature(stretch, self.count).on_flags)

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
    bins: Annotated[Count, Field(le=7200)] | None = added(None)
    """In place of `bin_width`, so many bins across the scan's range of azimuth."""
    interpolate: bool = added(False)
    """Subtract straight lines through the bins' means, at their centres."""
    prefilter: Positive | None = added(None)
    """With `interpolate`, take the means of a copy that is detrended and high-passed. This is the
    cutoff in Hz, and the width of its sin² edge.
    """
    taper_ends: Annotated[Number, Field(ge=0, le=1e4)] = added(0)
    """With `interpolate`, the samples' weights fall to 0 over so many seconds at each end."""
    taper_flags: Annotated[Number, Field(ge=0, le=1e4)] = added(0)
    """Likewise, on each side of flagged samples."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if [self.order, self.bin_width, self.bins].count(None) != 2:
            raise KeyProblem("order", "give either it, or bin_width in degrees, or bins.")
        for key in ("order", "trend") if self.interpolate else ():
            if vars(self)[key] is not None:
                raise KeyProblem(key, "interpolate is for the means of bins alone. Remove one.")
        for key in () if self.interpolate else ("prefilter", "taper_ends", "taper_flags"):
            if vars(self)[key]:
                raise KeyProblem(key, "it is for an interpolated template. Add interpolate: true.")
        return self

    @property
    def count(self) -> int:
        own = 6 if self.order is None else (self.order + 1) * (1 + self.by_direction)
        return own + (self.trend or 0)

    @property
    def unfitted_key(self) -> str | None:
        return "interpolate" if self.interpolate else None

    @property
    def reads_flagged(self) -> bool:
        return super().reads_flagged or self.prefilter is not None

    @property
    def slowness(self) -> float:
        return super().slowness + (3 * (1 + self.by_direction) if self.prefilter else 0)

    def held(self, rows: int, length: int) -> tuple[int, int]:
        return super().held(rows, length)[0] + (300 * length if self.prefilter else 0), 0

    def _in_bins(self, stretch: Stretch) -> Array:
        width = self.bin_width and float(np.radians(self.bin_width))
        return shapes.azimuth_in_bins(stretch, width, self.bins)

    def _rate(self, stretch: Stretch) -> float:
        is_timed = self.prefilter or self.taper_ends or self.taper_flags
        rate = stretch.sample_rate(self.name) if is_timed else 1
        require_below_nyquist("ground's prefilter", 1.5 * (self.prefilter or 0), rate)
        return rate

    def checked(self, stretch: Stretch) -> Stretch:
        self._rate(stretch)
        return super().checked(stretch)

    def step(self, stretch: Stretch) -> PreparedFilter:
        if not self.interpolate:
            return super().step(stretch)
        from modemix.observe.timestream.filters.interpolated import Binning, InterpolatedGround

        rate = self._rate(stretch)
        tapers = round(self.taper_ends * rate), round(self.taper_flags * rate)
        cutoff = self.prefilter and self.prefilter / rate
        binning = Binning(self.bins, self.by_direction, cutoff, tapers)
        ground = InterpolatedGround(stretch, self._in_bins(stretch), binning)
        return ByFlags(stretch, self.chosen(stretch), ground.on_flags)

    def add_to(self, found: shapes.Shapes, stretch: Stretch) -> None:
        if self.order is not None:
            # As in TOAST's FilterBin, the orders that a sweep's polynomial has are left out.
            found.add(shapes.ground(stretch, found.polynomials, self.order, self.by_direction))
        else:
            found.bins = shapes.ground_bins(stretch, self._in_bins(stretch), self.by_direction)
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

"""How long a transform takes in a batch and with ducc0, so that the faster can be chosen.

The rates were measured on one core with AVX2. They are fixed, so that a job gives the same bits on
every run. `benchmarks/transforms.py` shows what the choice comes to, and a plan scales them to
its own machine.
"""

from dataclasses import dataclass

import numpy as np

from modemix.grids import Grid
from modemix.sky.multipoles import Multipoles
from modemix.spectra import Array

# In a batch, for each field: seconds for the batch and for each map,
_ARC = 0.5e-9, 0.09e-9  # per pixel and m,
_TABLE = 1.2e-9, 0.16e-9  # per ring and coefficient,
_PIXEL = 3e-9  # and per pixel.
_RECURSION, _CALL = 0.7e-9, 4e-5
# Per ring and m, for the harmonics of a single multipole.
_IN_M = 2e-8
# With ducc0, for each field of each map: per pixel of a ring, and per ring and coefficient.
_FFT, _AWKWARD, _LEGENDRE = 11e-9, 3, 0.3e-9
# What it works out anew for each of those: per ring, and per coefficient.
_PLAN, _FACTORS = 1e-5, 3e-8
# A batch rounds a little less than single-precision FFTs, so it is kept unless they save so much.
_WORTH_IT = 0.02
#: ducc0 finishes one map before the next, so it holds all their a_ℓm: at most these, or a few maps.
_MOST_BYTES, _FEW_MAPS = 2**31, 12


@dataclass(frozen=True)
class Effort:
    """The measures of some pixels that the time of their transforms grows with."""

    pixels: int
    rings: int
    ring_pixels: float  #: of those whole rings. One with a length of its own counts several times.
    #: The rings, with two that mirror each other as one, and each by the share of m that it holds.
    distinct_rings: float

    @classmethod
    def of(cls, grid: Grid, pixels: Array) -> "Effort":
        """For sorted `pixels`."""
        starts = grid.ring_bounds
        return cls._on(grid, np.diff(np.searchsorted(pixels, starts)) > 0, len(pixels))

    @classmethod
    def between(cls, grid: Grid, colatitudes: tuple[float, float], pixels: int) -> "Effort":
        """For so many pixels, on all the rings within some angles in radians."""
        theta = grid.ring_geometry["theta"]
        return cls._on(grid, (colatitudes[0] <= theta) & (theta <= colatitudes[1]), pixels)

    @classmethod
    def _on(cls, grid: Grid, used: Array, pixels: int) -> "Effort":
        info = grid.ring_geometry
        lengths, sines = info["nphi"][used], np.unique(np.sin(info["theta"][used]).round(12))
        awkward = np.where(lengths < info["nphi"].max(), _AWKWARD, 1)
        whole, distinct = float(lengths @ awkward), float((1 - (1 - sines) ** 2).sum())
        return cls(pixels, len(lengths), whole, distinct)

    def in_batch(self, multipoles: Multipoles, fields: int, count: int) -> float:
        """Seconds for `count` maps of so many `fields`."""
        high, coefficients = multipoles.high, multipoles.real_coefficients / 2
        arcs = self.pixels * (high * (_ARC[0] + count * _ARC[1]) + count * _PIXEL)
        if high == multipoles.low + 1:
            return fields * (arcs + self.rings * (_IN_M * high + _CALL))
        tables = coefficients * (_TABLE[0] + count * _TABLE[1])
        calls = _CALL * (high + self.rings)
        return fields * (arcs + self.rings * (tables + _RECURSION * high**2 / 2) + calls)

    def one_by_one(self, multipoles: Multipoles, fields: float, count: int) -> float:
        """The same with ducc0. A single multipole takes only its FFTs."""
        high, each = multipoles.high, _FFT * self.ring_pixels + _PIXEL * self.pixels + 5 * _CALL
        each += _PLAN * self.rings
        if high == multipoles.low + 1:
            return fields * (count * each + (_IN_M + count * _PIXEL) * self.rings * high)
        return fields * count * (each + (_FACTORS + _LEGENDRE * self.distinct_rings) * high**2 / 2)

    def prefers_ducc0(self, multipoles: Multipoles, fields: int, count: int) -> bool:
        job = multipoles, fields, count
        return self.one_by_one(*job) + _WORTH_IT < self.in_batch(*job)

    def analyzes_by_ducc0(self, lmax: int, fields: int, count: int) -> bool:
        fits = count <= _FEW_MAPS or alm_bytes(lmax, fields) * count <= _MOST_BYTES
        return fits and self.prefers_ducc0(Multipoles(0, lmax + 1), fields, count)

    def seconds(self, multipoles: Multipoles, fields: int, count: int) -> float:
        """By the faster way."""
        job = multipoles, fields, count
        return min(self.in_batch(*job), self.one_by_one(*job))


def alm_bytes(lmax: int, fields: int) -> int:
    """Of one map, in single precision."""
    return 4 * fields * (lmax + 1) * (lmax + 2)

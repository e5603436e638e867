"""The order in which a range of multipoles stores its a_ℓm."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modemix.moved import formerly
from modemix.spectra import Array


@formerly(real_coefficients="real_modes")
@dataclass(frozen=True, order=True)
class Multipoles:
    """ℓ in [low, high), with m ≥ 0, ordered by m and then ℓ as healpy does."""

    low: int
    high: int

    @cached_property
    def starts(self) -> Array:
        """Where each m begins, and the total."""
        return np.append(0, np.cumsum(self.high - np.maximum(np.arange(self.high), self.low)))

    @cached_property
    def m(self) -> Array:
        return np.repeat(np.arange(self.high), np.diff(self.starts))

    @cached_property
    def ell(self) -> Array:
        return np.arange(self.starts[-1]) - self.starts[self.m] + np.maximum(self.m, self.low)

    @property
    def real_coefficients(self) -> int:
        """How many real numbers the a_ℓm are: Σ (2ℓ + 1)."""
        return self.high**2 - self.low**2

"""Monte Carlo errors of a matrix, with the correlations between its elements."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modemix.spectra import Array
from modemix.transfer.columns.average import Estimate

LEVELS = 127
_CACHED = 2048


@dataclass(frozen=True)
class Uncertainty:
    """Each element's error `sigma`, and the deviations in units of sigma/127.

    Eight bits are plenty for an error, and keep an ℓ-by-ℓ matrix's file a quarter the size.
    """

    sigma: Array
    shapes: Array

    @classmethod
    def from_deviations(cls, deviations: Array) -> "Uncertainty":
        sigma = np.empty(deviations.shape[1:], dtype=np.float32)
        shapes = np.empty(deviations.shape, dtype=np.int8)
        flat = deviations.reshape(len(deviations), sigma.size)
        for start in range(0, sigma.size, _CACHED):
            part = slice(start, start + _CACHED)
            some = flat[:, part].astype(np.float64)
            error = sigma.reshape(-1)[part] = np.sqrt(np.einsum("ij,ij->j", some, some))
            some = np.where(error > 0, some, 0) * (LEVELS / np.where(error > 0, error, 1))
            shapes.reshape(flat.shape)[:, part] = np.rint(some)
        return cls(sigma, shapes)

    @classmethod
    def from_each(cls, deviations: Callable[[], Iterator[Array]]) -> "Uncertainty":
        """As `from_deviations`, for some that are made twice over in place of being held."""
        count, variance = 0, np.zeros(())
        for one in deviations():
            count, variance = count + 1, variance + one.astype(np.float64) ** 2
        sigma = np.sqrt(variance)
        scale = np.divide(LEVELS, sigma, out=np.zeros_like(sigma), where=sigma > 0)
        shapes = np.empty((count, *sigma.shape), dtype=np.int8)
        for shape, one in zip(shapes, deviations(), strict=True):
            shape[:] = np.rint(np.nan_to_num(one * scale))
        return cls(sigma.astype(np.float32), shapes)

    def times(self, factors: Array) -> "Uncertainty":
        """Of exact `factors` times the values, which broadcast against their last axes."""
        added = [1] * (factors.ndim - self.sigma.ndim)
        shapes = self.shapes.reshape(len(self.shapes), *added, *self.sigma.shape)
        sigma = np.abs(factors, dtype=np.float32) * self.sigma
        return Uncertainty(sigma, shapes * np.sign(factors).astype(np.int8))

    def masked(self, keep: Array) -> "Uncertainty":
        """With no error where `keep`, which broadcasts against the values, is false."""
        return Uncertainty(self.sigma * keep, self.shapes)

    def deviations(self) -> Iterator[Array]:
        step = self.sigma / np.float32(LEVELS)
        return (shape * step for shape in self.shapes)

    def through(self, linear: Callable[[Array], Array]) -> Array:
        """The deviations of a linear function of the matrix."""
        if not len(self.shapes):
            return np.zeros((0, *linear(self.sigma).shape))
        return np.array([linear(deviation) for deviation in self.deviations()])


class DeferredUncertainty(Uncertainty):
    """Errors that `expand` makes when they are first used. They cost far more than the values."""

    def __init__(self, expand: Callable[[], Uncertainty]) -> None:
        self.expand = expand

    @cached_property
    def _expanded(self) -> Uncertainty:
        return self.expand()

    @property
    def sigma(self) -> Array:
        return self._expanded.sigma

    @property
    def shapes(self) -> Array:
        return self._expanded.shapes


def propagate(build: Callable[[Array], Array], columns: Estimate) -> tuple[Array, Uncertainty]:
    """Build a matrix from simulated columns, and again for each of their deviations.

    `build` need not be linear, so each deviation is blown up to the size of the real error.
    """
    values, count = build(columns.mean), len(columns.deviations)
    deviations = np.full((count, *values.shape), np.nan, dtype=np.float32)
    if count and np.isfinite(columns.deviations[0]).all():
        mean, size = columns.mean.astype(np.float32), np.float32(count**0.5)
        centre = build(mean)
        for result, deviation in zip(deviations, columns.deviations, strict=True):
            result[:] = (build(mean + size * deviation) - centre) / size
    return values, Uncertainty.from_deviations(deviations)

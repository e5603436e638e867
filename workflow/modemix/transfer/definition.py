"""What defines J^interp and F_ℓ's matrix: far fewer numbers than the matrices themselves.

A matrix is built from its definition, and so is one that is read from a compact file. The numbers
are rounded to what a file holds before either, so both give the same arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from modemix.estimate.linear import Operator
from modemix.spectra import Array
from modemix.transfer.columns.average import Estimate
from modemix.transfer.cross import geometric_mean
from modemix.transfer.interpolation.interpolator import Interpolator
from modemix.transfer.uncertainty import Uncertainty, propagate

# Of single precision's 23 bits of mantissa, a deviation keeps 7: it is rounded by 0.4% at most.
_DROPPED_BITS = 16
_IMPULSES = 512


def as_kept(columns: Estimate) -> Estimate:
    """Columns of single multipoles, at the precision at which a matrix is made from them."""
    return Estimate(columns.mean.astype(np.float32), _coarse(columns.deviations))


@dataclass(frozen=True, eq=False)
class FromNodes:
    """An ℓ-by-ℓ matrix, as its simulated columns and the way to fill in the others."""

    nodes: Array
    columns: Estimate  #: pseudo-spectra, (nodes, 6 inputs, 6 outputs, ℓ)
    estimator: Operator
    interpolator: Interpolator  #: whose `from_pseudo` applies `estimator`
    cross_inputs: str

    @classmethod
    def rounded(
        cls, nodes: Array, columns: Estimate, interpolator: Interpolator, cross_inputs: str
    ) -> "FromNodes":
        estimator = _single(_as_operator(interpolator.from_pseudo, columns.mean.shape[-1]))
        kernel = interpolator.kernel if interpolator.method == "shift" else None
        if kernel is not None:
            inputs = nodes[-1] + 1
            kernel = _single(Operator({at: one[:, :inputs] for at, one in kernel.blocks.items()}))
        interpolator = replace(interpolator, from_pseudo=estimator.apply, kernel=kernel)
        return cls(nodes, as_kept(columns), estimator, interpolator, cross_inputs)

    def measured(self) -> Array:
        """The matrix with all 36 blocks as simulated, whatever `cross_inputs` says."""
        return self.interpolator.matrix(self.nodes, self.columns.mean.astype(np.float64))

    def values(self) -> Array:
        measured = self.measured()
        return measured if self.cross_inputs == "measured" else geometric_mean(measured)

    def uncertainty(self) -> Uncertainty:
        fill_in = partial(self.interpolator.matrix, self.nodes)
        if self.cross_inputs != "measured":
            return propagate(lambda sample: geometric_mean(fill_in(sample)), self.columns)[1]
        if not self.interpolator.is_linear(self.nodes):
            return propagate(fill_in, self.columns)[1]
        deviations = self.columns.deviations
        if len(deviations) and np.isfinite(deviations[0]).all():
            return Uncertainty.from_deviations(self.interpolator.matrices(self.nodes, deviations))
        rows = self.estimator.apply(self.columns.mean[0, 0]).shape[-1]
        shape = (6, rows, 6, self.nodes[-1] + 1)
        return Uncertainty.from_deviations(np.full((len(deviations), *shape), np.nan, np.float32))


@dataclass(frozen=True, eq=False)
class FromFunction:
    """K F, as the mask's kernel through the estimator and F_ℓ."""

    kernel: Operator  #: K, in single precision
    total: Array  #: F_ℓ, (6, ℓ′)
    errors: Uncertainty  #: of F_ℓ

    def _dense(self) -> Array:
        rows, columns = next(iter(self.kernel.blocks.values())).shape
        dense = np.zeros((6, rows, 6, columns), dtype=np.float32)
        for (output, input_), block in self.kernel.blocks.items():
            dense[output, :, input_] = block
        return dense

    def values(self) -> Array:
        return self._dense() * self.total

    def uncertainty(self) -> Uncertainty:
        return self.errors.times(self._dense())


Definition = FromNodes | FromFunction


def blocks_of(dense: Array) -> Operator:
    """The blocks of a matrix (6, ℓ, 6, ℓ′) that are not zero."""
    blocks = {(out, input_): dense[out, :, input_] for out, input_ in np.ndindex(6, 6)}
    return Operator({at: block.copy() for at, block in blocks.items() if block.any()})


def _as_operator(linear: Callable[[Array], Array], length: int) -> Operator:
    """The matrix of a linear function of spectra (..., 6, length), from its response to each ℓ."""
    blocks, identity = {}, True
    for input_ in range(6):
        each = []
        for start in range(0, length, _IMPULSES):
            impulses = np.zeros((min(_IMPULSES, length - start), 6, length), dtype=np.float32)
            impulses[:, input_] = np.eye(len(impulses), length, start)
            each.append(linear(impulses))
            identity &= np.array_equal(each[-1], impulses)
        responses = np.concatenate(each)
        for output in np.flatnonzero(responses.any(axis=(0, 2))):
            blocks[int(output), input_] = responses[:, output].T.copy()
    return Operator({} if identity else blocks)


def _single(operator: Operator) -> Operator:
    blocks = sorted(operator.blocks.items())
    return Operator({at: np.ascontiguousarray(block, dtype=np.float32) for at, block in blocks})


def _coarse(deviations: Array) -> Array:
    """Single precision with its last bits zero. Unlike half precision, it keeps its whole range."""
    bits = deviations.astype(np.float32).view(np.uint32)
    bits += 1 << (_DROPPED_BITS - 1)
    bits >>= _DROPPED_BITS
    bits <<= _DROPPED_BITS
    return bits.view(np.float32)

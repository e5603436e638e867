"""One least-squares fit of templates to each detector's unflagged samples.

Each sweep's polynomials P are made orthonormal for the detector, and are eliminated. With B the
other templates, X = Pᵀ B and x the timestream, the amplitudes are

    b = (Bᵀ B − Xᵀ X)⁺ (Bᵀ x − Xᵀ Pᵀ x),    p = Pᵀ x − X b.

Timestreams are in single precision, so B is first made nearly orthonormal in double precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modemix.native.vectors import LANES
from modemix.observe.timestream.filters import polynomials
from modemix.observe.timestream.filters.fit_kernel import cut, cut_at_changes, project, subtract
from modemix.observe.timestream.filters.shapes import Shapes
from modemix.observe.timestream.filters.stretch import Operation, Step, Stretch
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.spectra import Array

#: Combinations of unit templates with a smaller squared norm are taken to vanish, as in TOAST.
_DEGENERATE = 1e-10
#: A detector that keeps less than this of some combination gets a basis of its own.
_LEAST_KEPT = 1e-3


@dataclass(frozen=True)
class _Fit:
    """One detector's. Each of the `parts` is some pieces and their basis."""

    flags: Array
    parts: list[tuple[Array, Array]]
    overlaps: Array  #: X
    solver: Array  #: from what the polynomials leave of Bᵀ x, to the b that is subtracted

    def __call__(self, signal: Array, tiles: slice) -> None:
        first, count = self.overlaps.shape
        # A bin's basis is a whole group, whose other templates are zero.
        sums = np.zeros((len(signal), first + count + TEMPLATES, LANES))
        for pieces, basis in self.parts:
            project(signal, self.flags, pieces, basis, sums)
        if count:
            own, others = sums[:, :first], sums[:, first : first + count]
            others[:] = self.solver @ (others - self.overlaps.T @ own)
            own -= self.overlaps @ others
        for pieces, basis in self.parts:
            subtract(signal, pieces, basis, sums)


class _Design:
    """The templates of a fit, for detectors whose unflagged samples are all among the `used`."""

    def __init__(self, stretch: Stretch, shapes: Shapes, used: Array) -> None:
        self._stretch, self._shapes, self._used = stretch, shapes, used
        self._groups = -(-shapes.polynomials // TEMPLATES)
        sweeps, n = stretch.sweeps, stretch.length
        self._by_sweep = cut(*sweeps.T, self._groups * TEMPLATES * np.arange(len(sweeps)))
        first = self._groups * TEMPLATES * len(sweeps)
        self._dense, self._subtracted = self._orthonormal_dense()
        self._first_bin = TEMPLATES * len(self._dense)
        self._shared = [(cut_at_changes(np.full(n, first)), self._dense)] * bool(self._first_bin)
        self._bins = np.empty(0, np.int64) if shapes.bins is None else shapes.bins
        self._count = self._first_bin + self._bins.max(initial=-1) + 1
        if len(self._bins):
            ones = np.zeros((1, n, TEMPLATES), np.float32)
            ones[:, :, 0] = 1
            self._shared.append((cut_at_changes(first + self._first_bin + self._bins), ones))
        self._products = self._products_over(np.flatnonzero(used))

    def _orthonormal_dense(self) -> tuple[Array, Array]:
        """Their basis, and the matrix that keeps those of its amplitudes that are subtracted."""
        stretch, shapes = self._stretch, self._shapes
        dense = np.array(shapes.dense).reshape(-1, stretch.length)
        norms = np.sqrt(np.einsum("ij,ij,j->i", dense, dense, self._used.astype(float)))
        if shapes.polynomials and len(dense):
            polynomials.remove_from(
                shapes.abscissa, ~self._used, stretch.sweeps, shapes.polynomials, dense
            )
        fitted = dense * self._used
        scale = 1 / np.where(norms > 0, norms, np.inf)
        values, vectors = np.linalg.eigh(fitted @ fitted.T * np.outer(scale, scale))
        roots, vectors = np.sqrt(values[values > _DEGENERATE]), vectors[:, values > _DEGENERATE]
        mixing = np.zeros((len(dense), -(-len(roots) // TEMPLATES) * TEMPLATES))
        mixing[:, : len(roots)] = scale[:, None] * vectors / roots
        basis = np.empty((mixing.shape[1] // TEMPLATES, stretch.length, TEMPLATES), np.float32)
        for group, values in enumerate(basis):
            some = mixing[:, group * TEMPLATES : (group + 1) * TEMPLATES]
            values[:] = (dense if stretch.reads_flagged else fitted).T @ some
        return basis, (roots * vectors).T * shapes.subtracted @ (vectors / roots)

    def _products_over(self, samples: Array) -> Array:
        """Bᵀ B."""
        products, first = np.zeros((self._count, self._count)), self._first_bin
        dense = np.take(self._dense, samples, axis=1).transpose(1, 0, 2)
        dense = np.array(dense, np.float64, order="C").reshape(len(samples), first)
        products[:first, :first] = dense.T @ dense
        if len(self._bins):
            bins, count = self._bins[samples], self._count - first
            for row, values in enumerate(dense.T):
                products[row, first:] = products[first:, row] = np.bincount(bins, values, count)
            products[first:, first:] = np.diag(np.bincount(bins, minlength=count))
        return products

    def fit(self, flags: Array) -> _Fit:
        stretch, shapes, lost = self._stretch, self._shapes, flags & self._used
        rows = len(stretch.sweeps), self._groups * TEMPLATES
        parts, overlaps = list(self._shared), np.zeros((*rows, self._count))
        if shapes.polynomials:
            basis = np.zeros((self._groups, stretch.length, TEMPLATES), np.float32)
            polynomials.fill(
                shapes.abscissa,
                flags,
                lost,
                stretch.sweeps,
                shapes.polynomials,
                self._dense,
                self._bins,
                basis,
                overlaps,
            )
            parts.append((self._by_sweep, basis))
        overlaps = overlaps.reshape(rows[0] * rows[1], self._count)
        products = self._products - self._products_over(np.flatnonzero(lost))
        left, rank = products - overlaps.T @ overlaps, len(self._subtracted)
        if lost.any() and rank and np.linalg.eigvalsh(left[:rank, :rank])[0] < _LEAST_KEPT:
            return _Design(stretch, shapes, ~flags).fit(flags)
        # The bins are not of unit norm, and an empty one has none.
        scale = np.maximum(np.diag(products), 1) ** -0.5
        values, vectors = np.linalg.eigh(left * np.outer(scale, scale))
        vectors = scale[:, None] * vectors[:, values > _DEGENERATE]
        solver = vectors / values[values > _DEGENERATE] @ vectors.T
        solver[:rank] = self._subtracted @ solver[:rank]
        return _Fit(flags, parts, overlaps, solver)


class Fits(Step):
    """Row i is fitted with the templates `each[kinds[i]]`."""

    def __init__(
        self, stretch: Stretch, chosen: Array, each: Sequence[Shapes], kinds: Array
    ) -> None:
        super().__init__(stretch, chosen)
        self._designs = [_Design(stretch, shapes, stretch.used) for shapes in each]
        self._kinds = kinds
        self._latest: dict[int, _Fit] = {}

    def on_row(self, row: int) -> Operation:
        kind, flags = int(self._kinds[row]), self.stretch.flags(row)
        # The detectors of a pair, and the Q and U of one, often have the same flags.
        fit = self._latest.get(kind)
        if fit is None or not np.array_equal(fit.flags, flags):
            fit = self._latest[kind] = self._designs[kind].fit(flags)
        return fit

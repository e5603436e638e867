"""One least-squares fit of templates to each detector's unflagged samples.

Each sweep's polynomials P are made orthonormal for the detector, and are eliminated. With B the
other templates, X = Pᵀ B and x the timestream, the amplitudes are

    b = (Bᵀ B − Xᵀ X)⁺ (Bᵀ x − Xᵀ Pᵀ x),    p = Pᵀ x − X b.

Timestreams are in single precision, so B is first made nearly orthonormal in double precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from modemix.native.vectors import LANES
from modemix.observe.timestream.filters import polynomials
from modemix.observe.timestream.filters.fit_kernel import cut, cut_at_changes, project, subtract
from modemix.observe.timestream.filters.shapes import Shapes
from modemix.observe.timestream.filters.stretch import Operation, RowStep, Stretch, leave
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.spectra import Array

#: As in TOAST, combinations of unit templates vanish below this share of the largest squared norm.
_DEGENERATE, _ROUNDING = 1e-10, 1e-14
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


def _combinations(whole: Array, left: Array, cancelling: Array) -> tuple[Array, Array, Array]:
    """The eigenvectors of a fit that are not polynomials, exact in as far as they nearly vanish.

    `whole` is Bᵀ B, and `left` is what the polynomials leave of it. A combination's length counts
    the coefficients c of the polynomials that cancel it: `cancelling` is cᵀ c. Returns the
    eigenvalues over the fit's largest, the combinations as columns, and that matrix's inverse.
    """
    norms = np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), 1))
    whole, left, cancelling = (one / np.outer(norms, norms) for one in (whole, left, cancelling))
    shared, axes = np.linalg.eigh(whole - left)
    overlaps, unit = axes * np.sqrt(np.maximum(shared, 0)), np.eye(len(norms))
    largest = np.linalg.eigvalsh(np.block([[unit, overlaps.T], [overlaps, whole]])).max(initial=1)
    root = np.linalg.cholesky(unit + cancelling)
    shrink = np.linalg.inv(root)
    values, turn = np.linalg.eigh(shrink @ left @ shrink.T)
    return values / largest, shrink.T @ turn / norms[:, None], (root @ turn).T * norms


def _cancelling(stretch: Stretch, shapes: Shapes, used: Array) -> Array:
    """cᵀ c in the Legendre polynomials of TOAST, which have unit norm and are not orthogonal."""
    dense, total = np.array(shapes.dense), np.zeros((len(shapes.dense),) * 2)
    for start, stop in stretch.sweeps:
        if len(own := start + np.flatnonzero(used[start:stop])) > shapes.polynomials:
            x = shapes.abscissa[start:stop][stretch.used[start:stop]]
            middle, reach = (x.max() + x.min()) / 2, np.ptp(x) / 2 * len(x) / (len(x) - 1)
            design = legvander(
                (shapes.abscissa[own] - middle) / (reach or 1), shapes.polynomials - 1
            )
            design /= np.maximum(np.linalg.norm(design, axis=0), _ROUNDING)
            found = np.linalg.lstsq(design, dense[:, own].T, rcond=_DEGENERATE**0.5)[0]
            total += found.T @ found
    return total


class _Design:
    """The templates of a fit, for detectors whose unflagged samples are all among the `used`."""

    def __init__(self, stretch: Stretch, shapes: Shapes, used: Array) -> None:
        self._stretch, self._shapes, self._used = stretch, shapes, used
        self._groups = -(-shapes.polynomials // TEMPLATES)
        sweeps, n = stretch.sweeps, stretch.length
        firsts = self._groups * TEMPLATES * np.arange(len(sweeps))
        self._by_sweep = cut(sweeps[:, 0], sweeps[:, 1], firsts)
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
        fitted = dense * self._used
        whole = left = fitted @ fitted.T
        if shapes.polynomials and len(dense):
            polynomials.remove_from(
                shapes.abscissa, ~self._used, stretch.sweeps, shapes.polynomials, dense
            )
            left = np.multiply(dense, self._used, out=fitted) @ fitted.T
        values, vectors, inverse = _combinations(whole, left, whole - left)
        # What is kept of a combination that all but vanishes depends on each detector's flags.
        self._is_delicate = bool(((values > _ROUNDING) & (values < 10 * _DEGENERATE)).any())
        if self._is_delicate and shapes.polynomials:
            cancelling = _cancelling(stretch, shapes, self._used)
            values, vectors, inverse = _combinations(whole, left, cancelling)
        kept = values > _DEGENERATE
        rank, norms = kept.sum(), np.sqrt(np.einsum("ik,ij,jk->k", vectors, left, vectors)[kept])
        mixing = np.zeros((len(dense), -(-rank // TEMPLATES) * TEMPLATES))
        mixing[:, :rank] = vectors[:, kept] / norms
        basis = np.empty((mixing.shape[1] // TEMPLATES, stretch.length, TEMPLATES), np.float32)
        for group, own in enumerate(basis):
            some = mixing[:, group * TEMPLATES : (group + 1) * TEMPLATES]
            own[:] = (dense if stretch.keeps_flagged else fitted).T @ some
        return basis, norms[:, None] * inverse[kept] * shapes.subtracted @ mixing[:, :rank]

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
        if self._is_delicate and lost.any():
            return _Design(stretch, shapes, ~flags).fit(flags)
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


class Fits(RowStep):
    """Row i is fitted with the templates `each[kinds[i]]`."""

    def __init__(
        self, stretch: Stretch, chosen: Array, each: Sequence[Shapes], kinds: Array
    ) -> None:
        super().__init__(stretch, chosen)
        inside = stretch.used & ~stretch.outside
        self._designs = [
            _Design(stretch, shapes, inside if shapes.polynomials else stretch.used)
            for shapes in each
        ]
        self._each, self._kinds = each, kinds
        self._latest: dict[int, _Fit] = {}

    def on_row(self, row: int) -> Operation:
        kind, flags = int(self._kinds[row]), self.stretch.flags(row)
        if self._each[kind].polynomials:
            flags = flags | self.stretch.outside
        if flags.all():
            return leave
        # The detectors of a pair, and the Q and U of one, often have the same flags.
        fit = self._latest.get(kind)
        if fit is None or not np.array_equal(fit.flags, flags):
            fit = self._latest[kind] = self._designs[kind].fit(flags)
        return fit

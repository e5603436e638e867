"""J^interp: the columns between simulated nodes, and how far they can be trusted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.estimate.linear import Operator
from modemix.moved import formerly
from modemix.spectra import LMIN, SPECTRA, Array
from modemix.transfer.interpolation import fourier
from modemix.transfer.interpolation.shift import neighbours, shift

#: A compact file names its method's version, and must always read as it did. To change what a
#: method gives, raise its version, and keep the old code for the files that name the old one.
METHOD_VERSIONS = {"shift": 2, "fourier": 1, "model": 1}
_WORTH_A_COLUMN = 0.02


def _boost(kernel: Operator, lmax: int) -> Array:
    """(6, ℓ): how far a white sky's pseudo-spectra lie above their usual level, and at least 1.

    Purification raises the lowest rows of every column, by up to thousands. That factor belongs to
    the output, so it must not slide along with a column.
    """
    white = np.array([kernel.blocks[s, s][:, : lmax + 1].sum(axis=1) for s in range(6)])
    return np.maximum(white / np.median(white[:, LMIN : lmax + 1], axis=1, keepdims=True), 1)


@formerly(from_pseudo="finish")
@dataclass(frozen=True)
class Interpolator:
    """Columns are (n, 6 inputs, 6 outputs, ℓ), as measured; results are the estimator's."""

    method: str
    from_pseudo: Callable[[Array], Array]  #: the estimator's linear operator
    beam: Array  #: b_ℓ², (6, ℓ′)
    cutoff: float  #: f_c, in cycles per multipole
    kernel: Operator | None = None  #: the columns that the mask alone would give, with no beam
    #: If `from_pseudo` gives bandpowers, their bins. They have no shape along ℓ to move.
    bins: Bins | None = None

    def is_linear(self, nodes: Array) -> bool:
        """Whether `matrix` is a linear function of the columns."""
        return self.method != "fourier" or len(nodes) == nodes[-1] + 1 - LMIN

    neighbours = staticmethod(neighbours)

    @cached_property
    def _boosts(self) -> dict[int, Array]:
        return {}

    def boost(self, lmax: int, length: int) -> Array:
        """The factor (6, `length`) that `shift` keeps in place, for inputs up to `lmax`."""
        if not (self.bins and self.kernel):
            return np.ones((6, length))
        if lmax not in self._boosts:
            self._boosts[lmax] = _boost(self.kernel, lmax)
        return self._boosts[lmax]

    def at(self, nodes: Array, columns: Array, targets: Array, lmax: int | None = None) -> Array:
        """The columns at `targets`, which lie between nodes. `lmax` is the matrix's last input."""
        if self.method == "shift":
            # Pseudo-spectra are smooth where the estimator's output rings.
            boost = self.boost(lmax or nodes[-1], columns.shape[-1]) if self.bins else None
            return self.from_pseudo(shift(nodes, columns, targets, self.beam, self.kernel, boost))
        fill_in = getattr(fourier, self.method)
        if self.bins:
            return self.from_pseudo(fill_in(nodes, columns, targets, self.cutoff))
        return fill_in(nodes, self.from_pseudo(columns), targets, self.cutoff)

    def matrix(self, nodes: Array, columns: Array) -> Array:
        """(6, ℓ or bins, 6, ℓ′ from 0 to the last node)."""
        if self.bins and self.method == "shift":
            return self.averaged(nodes, columns[None], self.bins, self.from_pseudo)[0]
        simulated = self.from_pseudo(columns)
        values = np.zeros((6, simulated.shape[-1], 6, nodes[-1] + 1), dtype=columns.dtype)
        by_column = values.transpose(3, 2, 0, 1)
        by_column[nodes] = simulated
        if len(targets := np.setdiff1d(np.arange(LMIN, nodes[-1]), nodes)):
            by_column[targets] = self.at(nodes, columns, targets)
        return values

    def matrices(self, nodes: Array, samples: Array) -> Array:
        """The `matrix` of each of several sets of columns, in single precision."""
        if self.bins and self.method == "shift":
            return self.averaged(nodes, samples.astype(np.float32), self.bins, self.from_pseudo)
        rows = self.from_pseudo(samples[0, 0, 0]).shape[-1]
        filled = np.empty((len(samples), 6, rows, 6, nodes[-1] + 1), dtype=np.float32)
        for result, columns in zip(filled, samples, strict=True):
            result[:] = self.matrix(nodes, columns)
        return filled

    def _each(self, nodes: Array, samples: Array, rows: Any) -> Iterator[tuple[Array, Array]]:
        """Some inputs at a time, and their pseudo-spectra by `shift`: (n, inputs, 6, 6, rows)."""
        from modemix.transfer.interpolation.binned import shifted

        yield nodes, rows.average(samples)
        if len(targets := np.setdiff1d(np.arange(LMIN, nodes[-1]), nodes)):
            known = self.beam, self.kernel, self.boost(nodes[-1], samples.shape[-1])
            yield from shifted(nodes, samples, targets, known, rows)

    def averaged(
        self,
        nodes: Array,
        samples: Array,
        bins: Bins,
        finish: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Matrices (n, 6, bins, 6, ℓ′) of binned pseudo-spectra, from sets of columns.

        `finish` then makes bandpowers. It must take nothing of spectra but their bins' averages.
        """
        from modemix.transfer.interpolation.binned import Rows

        rows, size = Rows.of(bins, samples.shape[-1]), 6 * len(bins)
        mixing = np.eye(size)
        if finish:
            mixing = finish(rows.spread(mixing.reshape(size, 6, -1))).reshape(size, size)
        values = np.zeros((len(samples), size, 6, nodes[-1] + 1), dtype=samples.dtype)
        for ells, found in self._each(nodes, samples, rows):
            mixed = found.reshape(-1, size) @ mixing.astype(found.dtype)
            values[..., ells] = mixed.reshape(*found.shape[:3], size).transpose(0, 3, 2, 1)
        return values.reshape(len(samples), 6, len(bins), 6, -1)

    def summed(
        self, nodes: Array, samples: Array, weights: Array, bins: Bins | None = None
    ) -> Array:
        """Pseudo-spectra (n, k, 6 inputs, 6, ℓ) of wider inputs, which have `weights` (k, 6, ℓ′).

        With `bins`, they are right only in their average over each.
        """
        from modemix.transfer.interpolation.binned import Rows

        rows = Rows.of(bins, samples.shape[-1])
        sums = np.zeros((len(samples), 6, len(weights), 6 * rows.count), samples.dtype)
        for ells, found in self._each(nodes, samples, rows):
            own = weights[..., ells].swapaxes(0, 1).astype(found.dtype)
            reached = np.flatnonzero(own.any(axis=(0, 2)))
            by_input = found.reshape(*found.shape[:3], -1).swapaxes(1, 2)
            sums[:, :, reached] += own[:, reached] @ by_input
        return rows.spread(sums.reshape(*sums.shape[:3], 6, -1).swapaxes(1, 2))

    def accuracy(self, nodes: Array, columns: Array) -> dict[str, Any]:
        """Leave-one-out errors of TT→TT, EE→EE and BB→BB, and the columns worth adding.

        A node is predicted without itself, nor any node nearer than half the gap beside it. The
        error is the rms difference over the column's rms. It spans twice the real gap, and
        includes the nodes' noise, so it overstates the error of the matrix.

        An input outside the bins hardly reaches any bandpower, so for bandpowers a column's rms
        counts as at least that of the nearest node within the bins.
        """
        sizes = np.linalg.norm(self.from_pseudo(columns[:, :3])[:, range(3), range(3)], axis=2)
        if self.bins:
            ends = np.searchsorted(nodes, self.bins.centers[[0, -1]] + [-0.5, 0.5]) - [0, 1]
            sizes = np.maximum(sizes, sizes[np.clip(np.arange(len(nodes)), *ends)])
        gaps, errors = np.diff(nodes), {}
        for index in range(1, len(nodes) - 1):
            if (gap := max(gaps[index - 1], gaps[index])) == 1:
                continue
            others = np.abs(nodes - nodes[index]) > min(
                gap / 2, gaps[index - 1] * 8, gaps[index] * 8
            )
            others[[0, -1]] = True
            true = self.from_pseudo(columns[index])[range(3), range(3)]
            found = self.at(nodes[others], columns[others], nodes[[index]])[0][range(3), range(3)]
            size = sizes[index]
            errors[index] = np.linalg.norm(found - true, axis=1) / np.where(size > 0, size, 1)
        advice = [
            int(nodes[index] + gap // 2)
            for index, gap in enumerate(gaps)
            if gap > 1
            and min((errors[i].max() for i in (index, index + 1) if i in errors), default=1)
            > _WORTH_A_COLUMN
        ]
        return {
            "method": self.method,
            "nodes": [int(nodes[index]) for index in errors],
            "leave_one_out": {
                name: [float(e[s]) for e in errors.values()] for s, name in enumerate(SPECTRA[:3])
            },
            "add_nodes": advice,
        }

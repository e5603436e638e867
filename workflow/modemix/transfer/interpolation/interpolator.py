"""J^interp: the columns between simulated nodes, and how far they can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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

    def levelled(self, lmax: int) -> tuple[Array, Operator]:
        """What `shift` divides the columns by, (6, ℓ), and the kernel divided by that."""
        assert self.kernel
        if not self.bins:
            return np.ones((6, len(self.kernel.blocks[0, 0]))), self.kernel
        boost = _boost(self.kernel, lmax)
        blocks = {at: one / boost[at[0], :, None] for at, one in self.kernel.blocks.items()}
        return boost, Operator(blocks)

    def at(self, nodes: Array, columns: Array, targets: Array, lmax: int | None = None) -> Array:
        """The columns at `targets`, which lie between nodes. `lmax` is the matrix's last input."""
        if self.method == "shift":
            # Pseudo-spectra are smooth where the estimator's output rings.
            if not (self.bins and self.kernel):
                return self.from_pseudo(shift(nodes, columns, targets, self.beam, self.kernel))
            boost, kernel = self.levelled(lmax or nodes[-1])
            boost = boost.astype(columns.dtype)
            level = shift(nodes, columns / boost, targets, self.beam, kernel)
            return self.from_pseudo(level * boost)
        fill_in = getattr(fourier, self.method)
        if self.bins:
            return self.from_pseudo(fill_in(nodes, columns, targets, self.cutoff))
        return fill_in(nodes, self.from_pseudo(columns), targets, self.cutoff)

    def matrix(self, nodes: Array, columns: Array) -> Array:
        """(6, ℓ or bins, 6, ℓ′ from 0 to the last node)."""
        simulated = self.from_pseudo(columns)
        values = np.zeros((6, simulated.shape[-1], 6, nodes[-1] + 1), dtype=columns.dtype)
        by_column = values.transpose(3, 2, 0, 1)
        by_column[nodes] = simulated
        if len(targets := np.setdiff1d(np.arange(LMIN, nodes[-1]), nodes)):
            by_column[targets] = self.at(nodes, columns, targets)
        return values

    def summed(self, nodes: Array, columns: Array, weights: Array) -> Array:
        """Pseudo-spectra (n, 6 inputs, 6, ℓ) of wider inputs, which have `weights` (n, 6, ℓ′)."""
        values = replace(self, from_pseudo=np.asarray).matrix(nodes, columns)
        by_input = values.reshape(-1, 6, values.shape[3]).transpose(1, 2, 0)
        sums = weights.swapaxes(0, 1).astype(values.dtype) @ by_input
        return sums.swapaxes(0, 1).reshape(len(weights), *columns.shape[1:])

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

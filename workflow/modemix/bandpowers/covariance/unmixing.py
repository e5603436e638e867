"""J_bb′⁻¹ on bandpowers in the order of a `Layout`, and on their covariance."""

from functools import cached_property
from typing import Any

import numpy as np

from modemix.bandpowers.correction import Correction
from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout
from modemix.spectra import Array

# In a covariance of neighbours alone, the correction mixes bins that are up to so far apart.
_REACH = 2


class Unmixing:
    """It keeps to each pair of bands, and keeps its spectra and its asymmetries apart."""

    def __init__(self, layout: Layout, correction: Correction) -> None:
        self._bins = bins = len(correction.bins)
        unit = np.eye(6 * bins).reshape(1, 6, bins, 6 * bins)
        each = correction.unmixed(np.broadcast_to(unit, (len(layout.pairs), *unit.shape[1:])))
        #: (pairs, 6 · bins, 6 · bins)
        self.of_pairs = each.reshape(len(each), 6 * bins, -1)
        self._blocks = [*self.of_pairs, *(one.inverse for one in correction.orders.values())]

    def __call__(self, observed: Array) -> Array:
        """On bandpowers (slots, bins, ...)."""
        parts = np.split(
            observed.reshape(len(observed) * self._bins, -1),
            np.cumsum([*map(len, self._blocks[:-1])], dtype=int),
        )
        each = (block @ part for block, part in zip(self._blocks, parts, strict=True))
        return np.concatenate([*each]).reshape(observed.shape)

    @cached_property
    def _dense(self) -> Array:
        from scipy.linalg import block_diag

        return block_diag(*self._blocks)

    def _between(self, row: int, slots: Array) -> dict[int, Any]:
        """By each bin near a `row` of bins, the sparse matrix from its slots to that row's."""
        from scipy import sparse

        bins, found = self._bins, {}
        for column in range(max(row - _REACH, 0), min(row + _REACH + 1, bins)):
            each = [block[row::bins, column::bins] for block in self._blocks]
            found[column] = sparse.block_diag(each, format="csr")[slots][:, slots]
        return found

    def of_covariance(self, observed: BinBlocks) -> BinBlocks:
        if observed.is_whole:
            corrected = self._dense @ observed.dense() @ self._dense.T
            return BinBlocks.from_dense((corrected + corrected.T) / 2, observed.slots)
        given, found = observed.values, np.zeros_like(observed.values)
        rows = [self._between(row, observed.slots) for row in range(self._bins)]
        for row, own in enumerate(rows):
            # The covariance of this corrected bin with each observed one.
            half: dict[int, Array] = {}
            for middle, matrix in own.items():
                for column in range(max(middle - 1, 0), min(middle + 2, self._bins)):
                    block = (
                        given[column, 1].T if column < middle else given[middle, column - middle]
                    )
                    half[column] = half.get(column, 0) + matrix @ block
            for apart, other in enumerate(rows[row : row + 2]):
                found[row, apart] = np.transpose(sum(one @ half[at].T for at, one in other.items()))
            found[row, 0] = (found[row, 0] + found[row, 0].T) / 2
        return BinBlocks(found, observed.slots)

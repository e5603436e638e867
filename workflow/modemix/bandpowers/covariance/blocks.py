"""A covariance of bandpowers, in blocks between one bin and another.

A small one has every block. A large one has those of each bin with itself and with the next, so
that its size and its cost grow with the bins, and not with their square or cube.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from modemix.bandpowers.covariance.positive import is_positive, of_eigenvalues, solve, standardized
from modemix.bandpowers.layout import Layout
from modemix.spectra import SPECTRA, Array

#: Up to so many bandpowers, and modes of all bands, a covariance has every block.
MOST_DENSE, _MOST_MODES = 2500, 5e6
#: With nothing beyond the neighbours, a correlation below 1/2 keeps the whole positive.
MOST_CORRELATED = 0.49
_CHUNK_ENTRIES = 2**22
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class BinBlocks:
    """`values[b, d]` is the covariance (n, n) of bin b with bin b + d, between some `slots`."""

    values: Array
    slots: Array

    @classmethod
    def from_dense(cls, matrix: Array, slots: Array) -> Self:
        """From one over slots and then bins."""
        bins = len(matrix) // len(slots)
        first, apart = np.indices((bins, bins))
        values = matrix.reshape(len(slots), bins, -1, bins)[:, first, :, (first + apart) % bins]
        values[first + apart >= bins] = 0
        return cls(values, slots)

    @property
    def bins(self) -> int:
        return len(self.values)

    @property
    def is_whole(self) -> bool:
        return self.values.shape[1] >= self.bins

    def _each(self) -> Iterator[tuple[int, Array]]:
        """How far apart, and the blocks of all such bins."""
        reach = min(self.values.shape[1], self.bins)
        return ((apart, self.values[: self.bins - apart, apart]) for apart in range(reach))

    def dense(self, slots: Array | None = None) -> Array:
        """Over its own or some other `slots`, and then bins. NaN for a slot that it lacks."""
        slots = self.slots if slots is None else slots
        places = np.searchsorted(self.slots, slots).clip(max=len(self.slots) - 1)
        matrix, index = np.zeros((len(slots), self.bins) * 2), np.arange(self.bins)
        for apart, blocks in self._each():
            own, first = blocks[:, places][:, :, places], index[: len(blocks)]
            matrix[:, first + apart, :, first] = own.swapaxes(1, 2)
            matrix[:, first, :, first + apart] = own
        lacking = self.slots[places] != slots
        matrix[lacking] = matrix[:, :, lacking] = np.nan
        return matrix.reshape(len(slots) * self.bins, -1)

    def variances(self, count: int) -> Array:
        """(the first `count` slots, bins). NaN for a slot that it lacks."""
        found, own = np.full((count, self.bins), np.nan), self.slots < count
        found[self.slots[own]] = np.einsum("bss->sb", self.values[:, 0])[own]
        return found

    def some(self, slots: Array, bins: slice = slice(None)) -> "BinBlocks":
        """Those of the `slots` that it has, in a run of `bins`."""
        kept, values = np.flatnonzero(np.isin(self.slots, slots)), self.values[bins]
        if len(kept) < len(self.slots):
            values = values[:, :, kept[:, None], kept]
        return BinBlocks(values[:, : len(values)], self.slots[kept])

    def __iadd__(self, other: "BinBlocks") -> Self:
        self.values[:] += other.values
        return self

    def scale(self, factors: Array) -> Self:
        """Multiply each bandpower by its entry in `factors` (all slots, bins), in place."""
        own = factors[self.slots].T
        for apart, blocks in self._each():
            blocks *= own[: len(blocks), :, None]
            blocks *= own[apart:, None]
        return self

    def mapped(self, matrices: Array) -> "BinBlocks":
        """Of the combinations `matrices` (m, n) or (bins, m, n), each within its bin."""
        each = np.broadcast_to(matrices, (self.bins, *matrices.shape[-2:]))
        values = np.zeros((*self.values.shape[:2], *2 * each.shape[1:2]))
        for apart, blocks in self._each():
            count = len(blocks)
            values[:count, apart] = each[:count] @ blocks @ each[apart:].swapaxes(1, 2)
        return BinBlocks(values, np.arange(each.shape[1]))

    def solve(self, values: Array) -> Array:
        """Its inverse times `values` (n, bins, ...)."""
        from scipy.linalg import lu_factor, lu_solve

        if self.is_whole:
            flat = values.reshape(len(self.slots) * self.bins, -1)
            return solve(self.dense(), flat).reshape(values.shape)
        sigma = np.sqrt(np.einsum("bss->bs", self.values[:, 0]))[..., None]
        found = values.reshape(*values.shape[:2], -1).swapaxes(0, 1) / sigma
        # Each bin is eliminated from the next, and then the steps are taken back.
        steps, known = [], 0
        for place, (own, onward) in enumerate(self.values):
            factors = lu_factor(own / (sigma[place] * sigma[place].T) - known)
            found[place] = lu_solve(factors, found[place])
            if place + 1 < self.bins:
                link = onward / (sigma[place] * sigma[place + 1].T)
                steps.append(lu_solve(factors, link))
                known = link.T @ steps[-1]
                found[place + 1] -= link.T @ found[place]
        for place in reversed(range(len(steps))):
            found[place] -= steps[place] @ found[place + 1]
        return (found / sigma).swapaxes(0, 1).reshape(values.shape)

    def make_positive(self) -> Self:
        """Lower any correlation of neighbours that could not stand without the further ones.

        That is between combinations in which the sky nearly cancels, and hardly between bandpowers.
        """
        for place in range(0 if self.is_whole else self.bins - 1):
            sigma, both = standardized(self.values[place : place + 2, 0])
            scale = np.outer(*np.where(sigma > 0, sigma, 1))
            link = self.values[place, 1] / scale
            both += _ROUNDING * np.eye(len(link))
            most = link / MOST_CORRELATED
            if not is_positive(np.block([[both[0], most], [most.T, both[1]]])):
                roots = of_eigenvalues(lambda v: np.sqrt(np.maximum(v, _ROUNDING)), both)
                left, sizes, right = np.linalg.svd(
                    np.linalg.solve(roots[1], np.linalg.solve(roots[0], link).T).T
                )
                link = roots[0] @ (left * np.minimum(sizes, MOST_CORRELATED)) @ right @ roots[1]
                self.values[place, 1] = link * scale
        return self


@dataclass(frozen=True, eq=False)
class Scope:
    """Which blocks and slots a covariance is computed for."""

    layout: Layout
    bins: int
    slots: Array
    is_whole: bool

    @classmethod
    def of(cls, layout: Layout, bins: int, lmax: int, spectra: Sequence[str] = SPECTRA) -> Self:
        """A small one has the slots of all spectra, since the correction mixes them."""
        is_small = len(layout) * bins <= MOST_DENSE and layout.bands * lmax**2 <= _MOST_MODES
        is_whole = is_small or bins == 1
        return cls(layout, bins, layout.slots_of(SPECTRA if is_whole else spectra), is_whole)

    def zeros(self) -> BinBlocks:
        reach = self.bins if self.is_whole else 2
        return BinBlocks(np.zeros((self.bins, reach, *2 * self.slots.shape)), self.slots)

    def chunks(self) -> Iterator[slice]:
        """Runs of bins whose blocks are small enough to work on together."""
        step = max(1, _CHUNK_ENTRIES // len(self.slots) ** 2)
        return (slice(start, start + step) for start in range(0, self.bins, step))

    def joined(self, factors: Array, correlation: Array) -> BinBlocks:
        """Bin b is `factors[b]` (n, k) times k unit variates, which have this `correlation`."""
        found = self.zeros()
        for apart, blocks in found._each():
            along = np.diagonal(correlation, apart)
            if apart and not self.is_whole:
                along = along.clip(-MOST_CORRELATED, MOST_CORRELATED)
            np.matmul(factors[: len(blocks)], factors[apart:].swapaxes(1, 2), out=blocks)
            blocks *= along[:, None, None]
        return found

    def alike(self, kinds: Array) -> Array:
        """(n, n): whether two slots are of the same of some `kinds` (all slots,)."""
        return np.equal.outer(kinds[self.slots], kinds[self.slots])

"""Which products of the bands' parts make up a column's spectra."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modemix.estimate.pseudo import split_by_input
from modemix.spectra import MODE_PAIRS, Array

#: After all the pairs of bands, each `ordered` one has so many more sets of blocks. They take
#: spectra to asymmetries (X₁Y₂ − Y₁X₂)/2, asymmetries to spectra, and asymmetries to themselves.
#: An asymmetry stands in the place of its spectrum, and TT, EE and BB have none.
MORE_BLOCKS = 3


@dataclass(frozen=True)
class Crossing:
    """Within an instrument, a part is crossed with all others. Between two, all products count."""

    counts: Sequence[int]  #: of each band's parts
    instruments: Sequence[int]
    ordered: Sequence[int] = ()  #: the pairs of bands whose XY and YX are both wanted

    @classmethod
    def alike(cls, bands: int, parts: int) -> "Crossing":
        return cls([parts] * bands, [0] * bands)

    @property
    def groups(self) -> list[list[int]]:
        """The bands whose parts pair up. One with a single part stands alone."""
        found: dict[object, list[int]] = {}
        for band, key in enumerate(zip(self.instruments, self.counts, strict=True)):
            found.setdefault(key if key[1] > 1 else band, []).append(band)
        return [*found.values()]

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """(bands, bands), twice: for the product of the parts' totals, and for each part's own."""
        counts, instruments = np.array(self.counts), np.array(self.instruments)
        is_paired = np.equal.outer(instruments, instruments) & np.equal.outer(counts, counts)
        is_paired &= counts > 1
        total = 1 / (np.outer(counts, counts) - is_paired * counts)
        return total, -total * is_paired

    def by_input(self, cl: Array, factors: Array) -> Array:
        """(band, mode, band, mode, 6 or 9, ℓ) becomes (pairs and more blocks, inputs, 6, ℓ)."""
        first, second = np.triu_indices(len(cl))
        pairs = cl[first, :, second] * factors[first, second].reshape(-1, 1, 1, 1, 1)
        if cl.shape[1] == 1:
            return pairs[:, 0, :, :6]
        found = split_by_input(pairs)
        more = np.zeros((len(self.ordered), MORE_BLOCKS, 6, 6, cl.shape[-1]))
        for blocks, pair in zip(more, self.ordered, strict=True):
            odd = np.array([pairs[pair, x, y] - pairs[pair, y, x] for x, y in MODE_PAIRS[3:]])
            blocks[0, :, 3:] = found[pair, :, 6:]
            blocks[1, 3:], blocks[2, 3:, 3:] = odd[:, :6], odd[:, 6:]
        return np.concatenate([found[:, :, :6], more.reshape(-1, *more.shape[2:])])

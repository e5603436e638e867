"""Estimators as linear operators on pseudo-spectra, so that a change costs no simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from modemix.spectra import Array


@dataclass(frozen=True)
class Operator:
    """A linear map between sets of six spectra.

    `blocks` holds the (ℓ, ℓ′) matrices that are not zero, by (output, input) index.
    With no blocks at all, it is the identity.
    """

    blocks: dict[tuple[int, int], Array]

    def distinct_blocks(self) -> tuple[list[Array], Array]:
        """Each block once, and which is where: (6, 6), with −1 for zeros."""
        distinct: list[Array] = []
        places = np.full((6, 6), -1, dtype=np.int16)
        for at, block in self.blocks.items():
            same = (index for index, known in enumerate(distinct) if np.array_equal(known, block))
            places[at] = next(same, len(distinct))
            if places[at] == len(distinct):
                distinct.append(block)
        return distinct, places

    @classmethod
    def from_distinct(cls, distinct: Sequence[Array] | Array, places: Array) -> "Operator":
        return cls({(i, j): distinct[places[i, j]] for i, j in np.argwhere(places >= 0).tolist()})

    def apply(self, spectra: Array) -> Array:
        """Act on the last two axes, (6, ℓ), keeping the array's precision."""
        if not self.blocks:
            return spectra
        length = len(next(iter(self.blocks.values())))
        flat = spectra.reshape(-1, *spectra.shape[-2:])
        result = np.zeros((len(flat), 6, length), dtype=spectra.dtype)
        for (output, input_), block in self.blocks.items():
            result[:, output] += flat[:, input_] @ block.T.astype(spectra.dtype)
        return result.reshape(*spectra.shape[:-1], length)

    def weighted(self, weights: Array, length: int) -> Array:
        """Bandpower weights (6, bins, 6, ℓ) times this kernel: (6, bins, 6, `length` inputs)."""
        rows = np.zeros((*weights.shape[:3], length))
        for (output, input_), block in self.blocks.items():
            rows[:, :, input_] += weights[:, :, output] @ block[: weights.shape[-1], :length]
        return rows


class Estimator(Protocol):
    def operator(self, weight_spectra: Array) -> Operator:
        """The operator for weights whose T×T, P×P and T×P spectra are (3, lmax + 1)."""


@dataclass(frozen=True)
class Anafast:
    """The pseudo-spectrum itself, with no correction for the sky fraction."""

    def operator(self, weight_spectra: Array) -> Operator:
        return Operator({})

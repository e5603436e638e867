"""Where a receiver looked, and how well: N = Pᵀ W P per pixel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modemix.grids.pixels import select
from modemix.moved import old_names
from modemix.spectra import Array

__getattr__ = old_names(__name__)

_UNPACK = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def unpack(packed: Array) -> Array:
    """N (pixels, 3, 3) from its elements (pixels, 6): II, IQ, IU, QQ, QU, UU."""
    return packed[:, _UNPACK]


@dataclass(frozen=True)
class Coverage:
    """The pixels that were hit, sorted, and N of shape (pixels, 3, 3)."""

    pixels: Array
    normal: Array

    @classmethod
    def from_packed(cls, packed: Array) -> "Coverage":
        """From full-sky sums of shape (npix, 6): II, IQ, IU, QQ, QU, UU."""
        pixels = np.flatnonzero(packed[:, 0] > 0)
        return cls(pixels, unpack(packed[pixels]))

    @classmethod
    def of_parts(cls, parts: Sequence["Coverage"]) -> "Coverage":
        """Of scans taken together."""
        pixels = np.unique(np.concatenate([part.pixels for part in parts]))
        return cls(pixels, np.sum([part.on(pixels) for part in parts], axis=0))

    def on(self, pixels: Array) -> Array:
        """N on other pixels: zero where nothing was seen."""
        return select(self.pixels, self.normal, pixels)


def well_conditioned(normal: Array, rcond: float) -> Array:
    """Which pixels have been seen at enough angles to separate I, Q and U."""
    eigenvalues = np.linalg.eigvalsh(normal)
    return eigenvalues[:, 0] > rcond * eigenvalues[:, -1]


def invert(normal: Array, rcond: float) -> Array:
    """N⁻¹ per pixel, and zero where N is ill-conditioned."""
    good = well_conditioned(normal, rcond)
    inverse = np.zeros_like(normal)
    inverse[good] = np.linalg.inv(normal[good])
    return inverse

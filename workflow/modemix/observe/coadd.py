"""Co-adding: a band's map is the sum of its receivers' maps, each with a weight in each pixel.

A weight is a 3 × 3 matrix on I, Q and U, and a band's weights add up to 1 wherever it has data.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from modemix.observe.coverage import invert, well_conditioned
from modemix.sky.pixels import rows_in
from modemix.spectra import Array


def weights_by_coverage(normals: Sequence[Array], rcond: float) -> list[Array]:
    """The matrices (Σ N)⁻¹ N_r that co-add receivers' maps, leaving out their dropped pixels."""
    kept = [normal * well_conditioned(normal, rcond)[:, None, None] for normal in normals]
    inverse = invert(np.sum(kept, axis=0), rcond / 2)
    return [inverse @ normal for normal in kept]


def uniform_weights(weights: Sequence[float], count: int) -> list[Array]:
    """The same weights in each of `count` pixels, for receivers that have no coverage."""
    return [np.tile(np.eye(3), (count, 1, 1)) * weight / sum(weights) for weight in weights]


class Coadd:
    """A band's maps on the mask's `pixels`, to which one receiver is added at a time."""

    def __init__(self, pixels: Array) -> None:
        self._pixels = pixels
        self._total: Array | None = None

    def add(self, weights: Array, pixels: Array, slabs: Iterable[Array]) -> None:
        """Add a receiver's maps (its `pixels`, 3, n), which may come a few pixels at a time."""
        from modemix.observe.coadd_kernel import add_weighted

        rows = rows_in(self._pixels, pixels)
        for maps in slabs:
            if self._total is None:
                self._total = np.zeros((len(self._pixels), *maps.shape[1:]), dtype=np.float32)
            add_weighted(weights, rows[: len(maps)], np.ascontiguousarray(maps), self._total)
            rows = rows[len(maps) :]

    def maps(self) -> Array:
        """(pixels, 3, n), float32."""
        assert self._total is not None
        return self._total

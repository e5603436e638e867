"""Co-adding: a band's map is the sum of its receivers' maps, each with a weight in each pixel.

A weight is a 3 × 3 matrix on I, Q and U, and a band's weights add up to 1 wherever it has data.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from modemix.grids.pixels import rows_in, select
from modemix.observe.coverage import invert, well_conditioned
from modemix.spectra import Array


class ReceiverMaps(Protocol):
    """An `Observed`, or one in a file, whose maps can be read a few pixels at a time."""

    @property
    def pixels(self) -> Array: ...

    @property
    def maps(self) -> Array: ...

    @property
    def normal(self) -> Array | None: ...

    def slabs(self) -> Iterable[Array]: ...


def weights_by_coverage(normals: Sequence[Array], rcond: float) -> list[Array]:
    """The matrices (Σ N)⁻¹ N_r that co-add receivers' maps, leaving out their dropped pixels."""
    kept = [normal * well_conditioned(normal, rcond)[:, None, None] for normal in normals]
    inverse = invert(np.sum(kept, axis=0), rcond / 2)
    return [inverse @ normal for normal in kept]


def weights_by_maps(normals: Sequence[Array]) -> list[Array]:
    """The matrices (Σ N)⁻¹ N_r, from weights N that a user's mapmaker wrote."""
    inverse = np.linalg.pinv(np.sum(normals, axis=0), 1e-9, hermitian=True)
    return [inverse @ normal for normal in normals]


def uniform_weights(weights: Sequence[float], count: int) -> list[Array]:
    """The same weights in each of `count` pixels, for receivers that have no coverage."""
    return [np.tile(np.eye(3), (count, 1, 1)) * weight / sum(weights) for weight in weights]


class BinnedCoadd:
    """As `Coadd`, for maps that are still to be divided by their N: both are summed first."""

    def __init__(self, pixels: Array, inverse: Callable[[Array], Array]) -> None:
        self._pixels, self._inverse = pixels, inverse
        self._normal = np.zeros((len(pixels), 3, 3))
        #: Once the maps are made: the pixels that were seen at enough angles.
        self.kept = np.zeros(len(pixels), dtype=bool)
        self._total: Array | None = None

    def add(self, weight: float, observed: ReceiverMaps) -> None:
        """The maps are kept and changed."""
        pixels, normal = observed.pixels, observed.normal
        assert normal is not None
        self._normal += weight * select(pixels, normal, self._pixels)
        maps = select(pixels, observed.maps, self._pixels)
        if weight != 1:
            maps *= np.float32(weight)
        self._total = maps if self._total is None else np.add(self._total, maps, out=self._total)

    def maps(self) -> Array:
        """(pixels, 3, n), float32. Call it once."""
        from modemix.observe.coadd_kernel import multiply

        inverse, maps = self._inverse(self._normal).astype(np.float32), self._total
        assert maps is not None
        multiply(inverse, maps := np.require(maps, np.float32, ["C", "W"]))
        self.kept = inverse[:, 0, 0] != 0
        return maps


class _Footprints:
    """In each pixel: the weights of the receivers that have data there, and if one has none."""

    def __init__(self, pixels: Array) -> None:
        self._pixels = pixels
        self._present = np.zeros((len(pixels), 3, 3), dtype=np.float32)
        self._is_short = np.zeros(len(pixels), dtype=bool)

    def add(self, weights: Array, seen: Array) -> None:
        # Maps that are zero throughout were filtered away, and show no footprint.
        has_data = np.isin(self._pixels, seen) | (not len(seen))
        self._present += weights * has_data[..., None, None]
        self._is_short |= (weights[:, 0, 0] != 0) & ~has_data

    def share_out(self, total: Array) -> None:
        short = self._is_short
        total[short] = np.linalg.pinv(self._present[short]) @ total[short]


class Coadd:
    """A band's maps on the mask's `pixels`, to which one receiver is added at a time.

    With `by_footprint`, each pixel is shared out among the receivers that have data in it.
    """

    def __init__(self, pixels: Array, *, by_footprint: bool = False) -> None:
        self._pixels, self._footprints = pixels, _Footprints(pixels) if by_footprint else None
        self._total: Array | None = None

    def add(self, weights: Array, observed: ReceiverMaps) -> None:
        """Add a receiver's maps, on the pixels where it has data."""
        from modemix.observe.coadd_kernel import add_weighted

        rows = rows_in(self._pixels, pixels := observed.pixels)
        if self._footprints:
            self._footprints.add(weights, pixels)
        for maps in observed.slabs():
            if self._total is None:
                self._total = np.zeros((len(self._pixels), *maps.shape[1:]), dtype=np.float32)
            add_weighted(weights, rows[: len(maps)], np.ascontiguousarray(maps), self._total)
            rows = rows[len(maps) :]

    def maps(self) -> Array:
        """(pixels, 3, n), float32. Call it once."""
        assert self._total is not None
        if self._footprints:
            self._footprints.share_out(self._total)
        return self._total

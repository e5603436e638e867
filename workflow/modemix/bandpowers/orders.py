"""The correction of the asymmetries (X₁Y₂ − Y₁X₂)/2 between bands, and their windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modemix.bandpowers.layout import SWAPPABLE
from modemix.bins import Bins
from modemix.spectra import SPECTRA, Array
from modemix.transfer.asymmetric import Asymmetric
from modemix.transfer.binning import bin_shapes
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.solve import solved_columns


@dataclass(frozen=True, eq=False)
class OrderWindows:
    """What a pair's corrected asymmetries are expected to be, if both its orders were measured.

    Attributes
    ----------
    rows
        Their response to the six true spectra, and then to the three true asymmetries:
        dimensionless, (3, bins, 9, ℓ from 0).
    columns
        The response of the six corrected spectra to the true asymmetries, (6, bins, 3, ℓ from 0).
    offset
        What is subtracted from `rows` · C_ℓ, in μK², (3, bins).
    """

    rows: Array
    columns: Array
    offset: Array


def _in_bins(rows: Array, shapes: Array, bins: Bins) -> Array:
    """Rows (3, bins, n, ℓ′) as a matrix on the bandpowers of inputs that have these `shapes`."""
    spread = shapes[:, :, None] * (bins.operator(shapes.shape[1]).T > 0)
    found = np.einsum("abil,ilc->abic", rows[..., : shapes.shape[1]], spread) / bins.average(shapes)
    return found.reshape(3 * len(bins), -1)


class PairOrders:
    """For one pair of different bands, with its J_bb′ and any measured `asymmetric` blocks.

    Without those, an asymmetry takes the block of its own spectrum, and no other adds to it.
    `held` are the spectra that the maps hold.
    """

    def __init__(
        self, binned: TransferMatrix, asymmetric: Asymmetric | None, held: Sequence[str]
    ) -> None:
        from scipy.linalg import block_diag

        assert binned.bins
        bins, self._asymmetric = binned.bins, asymmetric
        is_held = np.isin(SPECTRA, held).repeat(len(bins))
        own = block_diag(*(binned.values[s, :, s, solved_columns(binned)] for s in SWAPPABLE))
        if asymmetric:
            shapes = bin_shapes(binned.in_band.fiducial)
            own = _in_bins(asymmetric.rows[:, :, 6:], shapes[3:], bins)
            self._leaks = _in_bins(asymmetric.rows[:, :, :6], shapes, bins) * is_held
        #: (3 · bins, 3 · bins), from observed asymmetries to corrected ones
        self.inverse = np.linalg.pinv(own * np.outer(*[is_held[3 * len(bins) :]] * 2))

    def _less_leaks(self, observed: Array, spectra: Array) -> Array:
        """Asymmetries (3, bins, ...), less what corrected `spectra` (6, bins, ...) add to them."""
        flat = observed.reshape(len(self.inverse), -1)
        if self._asymmetric:
            flat = flat - self._leaks @ np.nan_to_num(spectra).reshape(2 * len(flat), -1)
        return (self.inverse @ flat).reshape(observed.shape)

    def windows(self, windows: Array, columns: Array, sky: Array) -> OrderWindows:
        """Given the spectra's `windows`, their `columns`, and the pair's fiducial `sky`."""
        assert self._asymmetric
        rows = self._less_leaks(self._asymmetric.rows, np.concatenate([windows, columns], axis=2))
        offset = np.tensordot(rows[:, :, :6], sky, 2)
        return OrderWindows(rows.astype(np.float32), columns.astype(np.float32), offset)

    def corrected(self, observed: Array, spectra: Array, own: OrderWindows | None) -> Array:
        """`spectra` are the pair's `cl` plus its `offset`. The fiducial then has no asymmetry."""
        return self._less_leaks(observed, spectra) - (own.offset if own else 0)

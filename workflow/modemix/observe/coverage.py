"""Where a receiver looked, and how well: N = Pᵀ W P per pixel. Also co-adding by these weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modemix.native.compiled import compiled
from modemix.spectra import Array

_UNPACK = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@dataclass(frozen=True)
class Coverage:
    """The pixels that were hit, sorted, and N of shape (pixels, 3, 3)."""

    pixels: Array
    normal: Array

    @classmethod
    def from_packed(cls, packed: Array) -> "Coverage":
        """From full-sky sums of shape (npix, 6): II, IQ, IU, QQ, QU, UU."""
        pixels = np.flatnonzero(packed[:, 0] > 0)
        return cls(pixels, packed[pixels][:, _UNPACK])

    @classmethod
    def of_parts(cls, parts: Sequence["Coverage"]) -> "Coverage":
        """Of scans taken together."""
        pixels = np.unique(np.concatenate([part.pixels for part in parts]))
        return cls(pixels, np.sum([part.on(pixels) for part in parts], axis=0))

    def on(self, pixels: Array) -> Array:
        """N on other pixels: zero where nothing was seen."""
        return select(self.pixels, self.normal, pixels)


def select(have: Array, values: Array, want: Array) -> Array:
    """`values`, given along their first axis on the sorted pixels `have`, on the pixels `want`."""
    if np.array_equal(have, want):
        return values
    if not len(have):
        return np.zeros((len(want), *values.shape[1:]), dtype=values.dtype)
    rows = np.minimum(np.searchsorted(have, want), len(have) - 1)
    selected = values[rows]
    selected[have[rows] != want] = 0
    return selected


def rows_in(have: Array, want: Array) -> Array:
    """The row of each pixel of `want` in the sorted pixels `have`, or −1."""
    return select(have, np.arange(1, len(have) + 1), want) - 1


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


def coadd_shares(normals: Sequence[Array], rcond: float) -> list[Array]:
    """The matrices (Σ N)⁻¹ N_r that co-add receivers' maps, leaving out their dropped pixels."""
    kept = [normal * well_conditioned(normal, rcond)[:, None, None] for normal in normals]
    inverse = invert(np.sum(kept, axis=0), rcond / 2)
    return [inverse @ normal for normal in kept]


@compiled("void(f4[:, :, ::1], i8[::1], Array(f4, 3, 'C', readonly=True), f4[:, :, ::1])")
def add_share(share: Array, rows: Array, maps: Array, total: Array) -> None:
    """total[rows] += share[rows] @ maps, leaving out rows of −1."""
    for index, row in enumerate(rows):
        if row >= 0:
            i, q, u = maps[index, 0], maps[index, 1], maps[index, 2]
            for stokes in range(3):
                out, (a, b, c) = total[row, stokes], share[row, stokes]
                for k in range(len(out)):
                    out[k] += a * i[k] + b * q[k] + c * u[k]

"""Input skies: pure T, E and B from one shared draw, and Gaussian skies with any six spectra."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.moved import formerly
from modemix.sky.beams import pixel_window
from modemix.sky.multipoles import Multipoles
from modemix.sky.sampling import complex_normal
from modemix.sky.transform import Rings
from modemix.spectra import MIXED, MODE_PAIRS, MODES, Array, Spectra

_MOST_MAPS, _FINE_BYTES = 128, 2**27
# Draws whose a_ℓm fill one cache line.
_DRAWS_AT_A_TIME = 8


def covariance(cl: Spectra) -> Array:
    """The (ℓ, 3, 3) covariance of T, E and B."""
    matrix = np.empty((cl.shape[1], 3, 3))
    for row, (a, b) in zip(cl, MODE_PAIRS, strict=True):
        matrix[:, a, b] = matrix[:, b, a] = row
    return matrix


def correlation(cl: Spectra) -> tuple[Array, Array]:
    """The standard deviations (ℓ, 3) of T, E and B, and their correlation matrices (ℓ, 3, 3)."""
    sigma = np.sqrt(np.maximum(cl[:3].T, 0))
    return sigma, covariance(cl) / np.maximum(sigma[:, :, None] * sigma[:, None, :], 1e-150)


@formerly(multipoles="modes")
def gaussian_alm(cl: Spectra, multipoles: Multipoles, key: list[int], indices: range) -> Array:
    """T, E and B coefficients (3, coefficients, n) of Gaussian skies with spectra `cl`."""
    from modemix.sky.correlate import correlate

    sigma, matrix = correlation(cl)
    values, vectors = np.linalg.eigh(matrix)
    # The symmetric root does not depend on the signs or order of the eigenvectors.
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
    mixing = np.ascontiguousarray(sigma[:, :, None] * root, dtype=np.float32)
    if len(mixing) < multipoles.high:
        raise ValueError(f"the spectra end at ℓ = {len(mixing) - 1}, before {multipoles.high - 1}")
    alm = np.empty((3, len(multipoles.m), len(indices)), dtype=np.complex64)
    room = np.empty((min(len(indices), _DRAWS_AT_A_TIME), 3, len(multipoles.m)), dtype=np.complex64)
    for first in range(0, len(indices), _DRAWS_AT_A_TIME):
        white = room[: len(indices) - first]
        for draw, field in np.ndindex(white.shape[:2]):
            white[draw, field] = complex_normal(multipoles, [*key, field, indices[first + draw]])
        correlate(mixing, multipoles.ell, white, first, alm)
    return alm


def sky_name(label: str, mode: str, index: int) -> str:
    """What a sky is called in files that users see."""
    return f"{label}-{mode}-{index:05d}"


@formerly(multipoles="modes")
@dataclass(frozen=True)
class Draws:
    """Consecutive draws of one column or test sky."""

    label: str
    multipoles: Multipoles
    indices: range
    #: (3, ℓ from 0): what multiplies the a_ℓm of T, E and B
    amplitude: Array
    #: Returns (1, coefficients, n) if T, E and B share a draw, and else (3, coefficients, n).
    alm: Callable[[], Array]
    #: Whether their maps are true means over each pixel. `amplitude` then holds no pixel window.
    averaged: bool = False

    def below(self, high: int, window: Array) -> "Draws":
        """Their multipoles below `high`, with an isotropic `window` (2, ℓ) in place of means."""
        own = Multipoles(self.multipoles.low, min(high, self.multipoles.high))
        kept = self.multipoles.ell < high
        amplitude = self.amplitude[:, : own.high] * window[[0, 1, 1], : own.high]
        return Draws(self.label, own, self.indices, amplitude, lambda: self.alm()[:, kept])


@takes_nside
class DrawnSkies:
    """Skies as one receiver's beam (2, ℓ from 0) sees them.

    `modes` is some of "TEB", or `MIXED`. Skies are ordered by `draws`, then mode, then index.
    """

    def __init__(self, grid: Grid, draws: Sequence[Draws], modes: str, beam: Array) -> None:
        self.grid, self._beam = grid, beam
        self._rings: dict[int, Rings] = {}
        self._runs = [(part, mode) for part in draws for mode in modes]
        self.names = [
            sky_name(part.label, mode, index) for part, mode in self._runs for index in part.indices
        ]

    def render(self, pixels: Array, which: slice) -> Array:
        start, stop, _ = which.indices(len(self.names))
        offset = 0
        maps = np.zeros((len(pixels), 3, stop - start), dtype=np.float32)
        for part, mode in self._runs:
            low, high = max(start, offset), min(stop, offset + len(part.indices))
            if low < high:
                alm = part.alm()
                for first in range(low, high, _MOST_MAPS):
                    last = min(first + _MOST_MAPS, high)
                    some = alm[:, :, first - offset : last - offset]
                    out = maps[:, :, first - start : last - start]
                    if part.averaged:
                        self._fill_means(out, pixels, part, mode, some)
                    else:
                        self._fill(out, self._rings_of(pixels), part, mode, some)
            offset += len(part.indices)
        return maps

    def _rings_of(self, pixels: Array) -> Rings:
        """Kept for the next call, by the first pixel: each thread has a set of its own."""
        key = int(pixels[0]) if len(pixels) else -1
        if key not in self._rings or not np.array_equal(self._rings[key].pixels, pixels):
            self._rings[key] = Rings(self.grid, pixels)
        return self._rings[key]

    def _fill_means(self, maps: Array, pixels: Array, part: Draws, mode: str, alm: Array) -> None:
        high = part.multipoles.high
        fine = self.grid.for_means(high)
        if fine.nside:
            window = pixel_window(fine.nside, high - 1)[[0, 1, 1]]
            part = replace(part, amplitude=part.amplitude[:, :high] * window)
        step = max(1, _FINE_BYTES * self.grid.count // fine.count // (12 * maps.shape[2]))
        for rows in (slice(start, start + step) for start in range(0, len(pixels), step)):
            within = self.grid.subpixels(pixels[rows], fine)
            ordered = np.sort(within, axis=None)
            values = np.zeros((len(ordered), *maps.shape[1:]), dtype=np.float32)
            self._fill(values, Rings(fine, ordered), part, mode, alm)
            values /= within.shape[1]
            for places in np.searchsorted(ordered, within).T:
                maps[rows] += values[places]

    def _fill(self, maps: Array, rings: Rings, part: Draws, mode: str, alm: Array) -> None:
        present = [[mode in (name, MIXED)] for name in MODES]
        high = part.multipoles.high
        t, e, b = part.amplitude[:, :high] * self._beam[[0, 1, 1], :high] * present
        fields = [alm[row % len(alm)] for row in range(3)]
        if mode in ("T", MIXED):
            rings.synthesize_scalar(part.multipoles, fields[0], maps[:, 0], t)
        if mode != "T":
            rings.synthesize_polarization(
                part.multipoles, fields[1], fields[2], maps[:, 1:], (e, b)
            )


class PackedSkies:
    """The `DrawnSkies` of all three modes in two thirds of the maps.

    The skies of pure T ride in the first of those of E and B, whose I is empty. That serves an
    observer that turns neither into the other.
    """

    def __init__(self, grid: Grid, draws: Sequence[Draws], beam: Array) -> None:
        self._t, self._p = (DrawnSkies(grid, draws, modes, beam) for modes in ("T", "EB"))
        self.grid, self.names = grid, self._p.names
        self._starts = np.cumsum([0, *(len(part.indices) for part in draws)])

    def render(self, pixels: Array, which: slice) -> Array:
        maps, (start, stop, _) = self._p.render(pixels, which), which.indices(len(self.names))
        if start < len(self._t.names):
            of_t = self._t.render(pixels, slice(start, stop))[:, 0]
            maps[:, 0, : of_t.shape[1]] = of_t
        return maps

    def unpacked(self, maps: Array) -> Array:
        """From their observed maps (pixels, 3, n) to those of the `DrawnSkies`."""
        every = np.zeros((len(maps), 3, 3 * self._starts[-1]), maps.dtype)
        for start, stop in pairwise(self._starts):
            every[:, 0, 3 * start : 2 * start + stop] = maps[:, 0, start:stop]
            every[:, 1:, 2 * start + stop : 3 * stop] = maps[:, 1:, 2 * start : 2 * stop]
        return every

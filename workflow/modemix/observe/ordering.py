"""Telling from an observer's output that it mistakes RING pixels for NESTED ones."""

import ducc0
import numpy as np

from modemix.observe.coverage import select
from modemix.spectra import Array

_SAMPLE = 4000


def correlation(one: Array, other: Array) -> float:
    """The cosine between two maps, and 0 if either is empty."""
    one, other = one.astype(np.float64), other.astype(np.float64)
    return float(one @ other / max(np.linalg.norm(one) * np.linalg.norm(other), 1e-200))


class OrderingProbe:
    """A sample of the mask and its neighbours, numbered both ways. Observe its `pixels` too."""

    def __init__(self, nside: int, mask: Array) -> None:
        #: Each is (sample, 9): a pixel, then its neighbours.
        self._ring = self._nested = np.empty((0, 9), dtype=np.int64)
        if nside & (nside - 1) == 0 and len(mask):
            base = ducc0.healpix.Healpix_Base(nside, "RING")
            sample = np.random.default_rng(0).choice(mask, min(len(mask), _SAMPLE), replace=False)
            sample = sample.astype(np.int64)
            around = base.neighbors(sample)
            self._ring = np.column_stack([sample, np.where(around < 0, sample[:, None], around)])
            self._nested = base.ring2nest(self._ring)
        self.pixels = np.union1d(self._ring, self._nested)

    def fault(self, pixels: Array, skies: Array, fine: Array, smooth: Array) -> str:
        """What looks NESTED, or "". `fine` and `smooth` are the two whole `skies`, as observed."""
        if not len(self.pixels):
            return ""
        ring, nested = self._ring[:, 0], self._nested[:, 0]
        here, there = select(pixels, fine, ring), select(pixels, fine, nested)
        chance = min(0.5, 8 / len(ring) ** 0.5)
        needed = max(2 * abs(correlation(here, skies[0, ring])), chance)
        if correlation(there, skies[0, ring]) > needed:
            return "the output is NESTED"
        if correlation(here, skies[0, nested]) > needed:
            return "the input is read as NESTED"
        # With both mistakes a pixel keeps its value, but the scan lies in the wrong place.
        if np.mean(there != 0) > max(0.5, 2 * np.mean(here != 0)):
            return "the observed pixels match the mask only if they are NESTED"
        removed = np.where(smooth != 0, smooth - skies[1, pixels], 0)
        if np.abs(removed).max() > 1e-2 * np.abs(skies[1]).max():
            as_ring, as_nested = (
                _roughness(removed[np.searchsorted(pixels, numbers)])
                for numbers in (self._ring, self._nested)
            )
            if as_ring > 2 * as_nested:
                return "what the filter removes is smooth only as a NESTED map"
        return ""


def _roughness(values: Array) -> float:
    """How much pixels differ from their neighbours: 0 if smooth, 1 if unrelated, NaN if empty."""
    centre, around = values[:, :1].astype(np.float64), values[:, 1:].astype(np.float64)
    total = np.sum(centre**2 + around**2)
    return float(np.sum((centre - around) ** 2) / total) if total else np.nan

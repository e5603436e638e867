"""Telling from an observer's output that it has the pixels in another order."""

import ducc0
import numpy as np

from modemix.grids import Grid
from modemix.grids.pixels import select
from modemix.spectra import Array

_SAMPLE = 4000


def correlation(one: Array, other: Array) -> float:
    """The cosine between two maps, and 0 if either is empty."""
    one, other = one.astype(np.float64), other.astype(np.float64)
    return float(one @ other / max(np.linalg.norm(one) * np.linalg.norm(other), 1e-200))


class OrderingProbe:
    """A sample of the mask and its neighbours, numbered both ways. Observe its `pixels` too."""

    passed = "nothing points to NESTED pixels."
    cure = "Take and return RING maps; for a matrix, set observer.ordering."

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
        self._wide = len(mask) > 6 * nside**2
        self.pixels = np.union1d(self._ring, self._nested)

    def fault(self, pixels: Array, sky: Array, observed: Array) -> str:
        """What is NESTED, or "", given a whole `sky` and its map, `observed` on `pixels`."""
        if not len(self.pixels):
            return ""
        ring, nested = self._ring[:, 0], self._nested[:, 0]
        here, there = select(pixels, observed, ring), select(pixels, observed, nested)
        chance = min(0.5, 8 / len(ring) ** 0.5)
        needed = max(2 * abs(correlation(here, sky[ring])), chance)
        if correlation(there, sky[ring]) > needed:
            return "the output is NESTED"
        if correlation(here, sky[nested]) > needed:
            return "the input is read as NESTED"
        # With both mistakes a pixel keeps its value, but the scan lies in the wrong place.
        if np.mean(there != 0) > max(0.5, 2 * np.mean(here != 0)):
            return "the observed pixels match the mask only if they are NESTED"
        return ""

    def doubt(self, pixels: Array, sky: Array, observed: Array) -> str:
        """Weaker signs, from a smooth sky, for a mask that is much the same in both numberings."""
        if not (self._wide and len(self.pixels)):
            return ""
        rows = [np.searchsorted(pixels, numbers) for numbers in (self._ring, self._nested)]
        seen = observed != 0
        as_ring, as_nested = (_roughness(seen[each]) for each in rows)
        if as_ring > 1.5 * as_nested + 0.02:
            return "the observed area is more compact as a NESTED map"
        removed = np.where(seen, observed - sky[pixels], 0)
        as_ring, as_nested = (_roughness(removed[each]) for each in rows)
        filtered = np.abs(removed).max() > 1e-2 * np.abs(sky).max()
        if filtered and as_ring > max(0.3, 0.75 * as_nested):
            return "what is removed from a smooth sky is rough, as if it were read as NESTED"
        return ""


class MirrorProbe:
    """As `OrderingProbe`, for maps with two axes, whose rows or columns may come back reversed."""

    passed = "neither axis is reversed."
    cure = "Return maps with their rows and columns in the order of the input's."

    def __init__(self, grid: Grid, mask: Array) -> None:
        sample = np.random.default_rng(0).choice(mask, min(len(mask), _SAMPLE), replace=False)
        self.pixels, numbers = np.sort(sample), grid.numbers
        self._mirrored = {
            name: np.flip(numbers, axes).ravel()[grid.places(self.pixels)]
            for name, axes in (("x", 1), ("y", 0), ("x and y", (0, 1)))
        }

    def fault(self, pixels: Array, sky: Array, observed: Array) -> str:
        """What is reversed, or "", given a whole `sky` and its map, `observed` on `pixels`."""
        here = select(pixels, observed, self.pixels)
        chance = min(0.5, 8 / len(here) ** 0.5)
        needed = max(2 * abs(correlation(here, sky[self.pixels])), chance)
        for name, mirrored in self._mirrored.items():
            if correlation(here, sky[mirrored]) > needed:
                return f"the output is reversed along {name}"
        return ""

    def doubt(self, pixels: Array, sky: Array, observed: Array) -> str:
        """A reversal leaves no weaker signs."""
        return ""


def order_probe(grid: Grid, mask: Array) -> OrderingProbe | MirrorProbe:
    """The probe for the mistakes that maps on this grid allow."""
    return OrderingProbe(grid.nside, mask) if grid.nside else MirrorProbe(grid, mask)


def _roughness(values: Array) -> float:
    """How much pixels differ from their neighbours: 0 if smooth, 1 if unrelated, NaN if empty."""
    centre, around = values[:, :1].astype(np.float64), values[:, 1:].astype(np.float64)
    total = np.sum(centre**2 + around**2)
    return float(np.sum((centre - around) ** 2) / total) if total else np.nan

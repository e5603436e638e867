"""The part of a correction that varies with the true multipole, so that several skies are right.

To each row of each block it adds the smallest change that does so. An element's change counts
against the stand-in's own response there, over the geometric mean of the skies' spectra.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from modemix.spectra import LMIN, Array, ratio_or
from modemix.transfer.columns.average import Estimate

# Skies whose shapes differ by less than the root of this, within a bin's window, count as one.
_ALIKE = 1e-5
# So many further shapes stand for all that the skies cannot see.
_UNSEEN = 2


@dataclass(frozen=True, eq=False)
class Slopes:
    """It adds `amounts` (n, 6 inputs, 6 outputs, bins) of `shapes` (n, 6 inputs, bins, ℓ′)."""

    shapes: Array
    amounts: Estimate

    @classmethod
    def fitted(cls, windows: Array, skies: Array, wanted: Estimate) -> "Slopes":
        """Its last `_UNSEEN` deviations are no noise, but what may be left for other skies.

        Parameters
        ----------
        windows
            The stand-in's response of each spectrum to itself, (6, bins, ℓ′).
        skies
            Their `bin_shapes`, (skies, 6, ℓ′).
        wanted
            What it must add to each sky's bandpowers, (skies, 6 inputs, 6 outputs, bins).
        """
        mean = np.prod(skies ** (1 / len(skies)), axis=0)
        weights = np.abs(windows) * mean[:, None]
        totals = weights.sum(axis=2)
        weights = ratio_or(0, weights, totals[..., None])
        # (6, bins, skies, ℓ′), each with an rms of 1 under the weights
        tilts = np.moveaxis(ratio_or(0, skies, mean), 0, 1)[:, None]
        sizes = _rms(tilts, weights)
        tilts = ratio_or(0, tilts, sizes[..., None])
        weighted = tilts * weights[:, :, None]
        inverse = np.linalg.pinv(weighted @ tilts.swapaxes(2, 3), _ALIKE, hermitian=True)

        def amounts(change: Array) -> Array:
            scaled = np.einsum("kxyb,xbk->kxyb", change, ratio_or(0, 1 + 0 * sizes, sizes))
            own = np.einsum("xbjk,kxyb->jxyb", inverse, scaled)
            return np.concatenate([own, np.zeros((_UNSEEN, *own.shape[1:]))])

        # The true change bends about as much as the skies show it to slope.
        found, logs = wanted.changed(amounts), np.log(np.maximum(np.arange(mean.shape[1]), LMIN))
        centred = logs - (weights @ logs)[..., None]
        unseen = np.stack([centred ** (1 + power) for power in range(_UNSEEN)], axis=2)
        unseen -= unseen @ weighted.swapaxes(2, 3) @ inverse @ tilts
        unseen = ratio_or(0, unseen, _rms(unseen, weights)[..., None])
        slope = np.einsum("kxyb,xbkl->xbyl", found.mean[: len(skies)], tilts)
        slope -= (slope * weights[:, :, None]).sum(axis=3, keepdims=True)
        left = np.zeros((_UNSEEN, *found.mean.shape))
        size = _rms(slope, weights).swapaxes(1, 2) / _UNSEEN**0.5
        left[range(_UNSEEN), range(len(skies), len(skies) + _UNSEEN)] = size
        shapes = np.moveaxis(np.concatenate([tilts, unseen], axis=2), 2, 0)
        shapes = shapes * ratio_or(0, np.abs(windows), totals[..., None])
        return cls(shapes, Estimate(found.mean, np.concatenate([found.deviations, left])))

    def with_inputs(self, linear: Callable[[Array], Array]) -> "Slopes":
        """For other columns, which a `linear` function makes of arrays (..., 6 inputs, ℓ′)."""
        return replace(self, shapes=linear(self.shapes.swapaxes(1, 2)).swapaxes(1, 2))

    def rows(self, amounts: Array) -> Array:
        """What some amounts add to a matrix, (6, bins, 6, columns)."""
        return np.einsum("kxyb,kxbl->ybxl", amounts, self.shapes)


def _rms(functions: Array, weights: Array) -> Array:
    """Of (6, bins, n, ℓ′), under `weights` (6, bins, ℓ′)."""
    return np.sqrt((functions**2 * weights[:, :, None]).sum(axis=3))

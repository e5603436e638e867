"""Data from the built-in flight: one band's map for each split, and the noise in them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.observe.coverage import invert
from modemix.observe.interface import Skies
from modemix.spectra import Array

if TYPE_CHECKING:
    from modemix.observe.timestream.observer import Timestream

Receivers: TypeAlias = Sequence[tuple["Timestream", Skies, float]]  #: observer, skies and weight


def split_inverse(receivers: Receivers, pixels: Array) -> Array:
    """N⁻¹ (pixels, 3, 3). A split is sparse, so receivers are summed before pixels are dropped."""
    normal = np.sum([weight * one.coverage.on(pixels) for one, _, weight in receivers], axis=0)
    return invert(normal, receivers[0][0].rcond)


def observe_split(receivers: Receivers, pixels: Array) -> Array:
    """One split's maps, (pixels, 3, n)."""
    binned = sum(weight * one.bin(skies, pixels) for one, skies, weight in receivers)
    return (split_inverse(receivers, pixels) @ binned).astype(np.float32)


@takes_nside
def split_noise(
    inverses: Array,
    depth: float,
    grid: Grid,
    rng: np.random.Generator,
    count: int = 1,
    *,
    within: Array | slice = slice(None),
    areas: Array | float = 1,
) -> Array:
    """Binned white noise (splits, pixels, 3, count), for the splits' N⁻¹ (splits, pixels, 3, 3).

    `depth` is that of Q and U in the mean of the splits, in μK·arcmin, in the median pixel
    of those `within` the mask. `areas` are the pixels' `relative_areas`.
    """
    power = (inverses[..., 1, 1] + inverses[..., 2, 2]).sum(axis=0) * areas
    variance = np.median(power[within] / 2) / len(inverses) ** 2
    pixel_side = np.degrees(np.sqrt(4 * np.pi / grid.count)) * 60
    seen = inverses[..., :1, :1] > 0
    root = np.linalg.cholesky(np.where(seen, inverses, np.eye(3))) * seen
    white = rng.standard_normal((*inverses.shape[:3], count), dtype=np.float32)
    return (root * depth / pixel_side / np.sqrt(variance)).astype(np.float32) @ white

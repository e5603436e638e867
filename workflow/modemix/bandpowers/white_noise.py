"""White noise in the binned maps of splits."""

import numpy as np

from modemix.grids import Grid, takes_nside
from modemix.spectra import Array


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

"""T→P leakage: a temperature template is re-observed, and its Q and U are subtracted."""

import numpy as np

from modemix.estimate.maps import change_beam
from modemix.grids import Grid
from modemix.observe.interface import MapSkies
from modemix.spectra import Array

TEMPLATE = "template"
#: Times I, Q and U, this keeps Q and U.
POLARIZED = np.array([0, 1, 1], dtype=np.float32)


def template_sky(
    temperature: Array, own_beam: Array, beam: Array, grid: Grid | None = None
) -> MapSkies:
    """A map (npix,) in μK as a sky with no Q or U, and with `beam` in place of its `own_beam`."""
    maps, ratio = np.zeros((1, 3, len(temperature))), beam / own_beam
    maps[0, 0] = change_beam(temperature, ratio, grid) if np.any(ratio != 1) else temperature
    return MapSkies(maps, TEMPLATE, grid)


def subtract_leakage(splits: Array, template: Array) -> Array:
    """Splits (splits, pixels, 3), less the re-observed template's Q and U where they have data."""
    return splits - template * POLARIZED * splits.any(axis=2, keepdims=True)

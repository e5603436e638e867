"""The weights that a mask's settings describe: a patch, tapered at its edges, times the hits."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from modemix.config import parts
from modemix.errors import InputError
from modemix.experiment import inputs
from modemix.grids import Grid
from modemix.observe.kind import Setup
from modemix.sky.edges import apodize
from modemix.sky.single import smooth
from modemix.spectra import Array

# A sample's hits are uneven from track to track, so they are smoothed: by default over so many
# degrees, or pixels if that is more.
_DEGREES, _PIXELS = 3.0, 2.5
# Smoothed hits never reach zero. They end at this share of those of a typical sample's pixel.
_EDGE = 0.05


def scanned_hits(kind: Any, receivers: Mapping[Setup, float]) -> Array:
    """The summed weight (npix,) of the samples in each pixel, for a `kind` that scans."""
    from modemix.observe.timestream.observer import measure_coverage

    grid = next(iter(receivers)).grid
    coverage = measure_coverage(kind.hits_sample(receivers)[0], grid)
    hits = np.zeros(grid.count)
    hits[coverage.pixels] = coverage.normal[:, 0, 0]
    return hits


def _hits(mask: parts.Shaping, grid: Grid, frame: str, scanned: Callable[[], Array]) -> Array:
    if file := mask.hits_file:
        hits = inputs.mask_weights(file, grid, frame)
        if not mask.smooth_hits:
            return hits
        return np.where(hits > 0, np.maximum(smooth(hits, mask.smooth_hits, grid), 0), 0)
    # A scan's depth is its hits for each unit of area, whatever the pixels.
    areas = grid.relative_areas(np.arange(grid.count))
    width = mask.smooth_hits or max(_DEGREES, _PIXELS * grid.pixel_side)
    depth = smooth(scanned() / areas, width, grid)
    hits = depth * areas
    return np.where((depth * hits.sum() > _EDGE * (depth @ hits)) & grid.in_map, depth, 0)


def weights_of(mask: parts.OneMask, grid: Grid, frame: str, scanned: Callable[[], Array]) -> Array:
    """One mask's weights (npix,). `scanned` gives the observer's `scanned_hits`."""
    patch = "full_sky" if isinstance(mask, parts.Footprint) else mask
    weights = inputs.mask_weights(patch, grid, frame)
    if not isinstance(mask, parts.Shaping):
        return weights
    if mask.hits:
        hits = _hits(mask, grid, frame, scanned)
        weights = weights * (hits / (hits.max() or 1))
        if not weights.any():
            raise InputError("mask.hits: no pixel of the mask has any. Check the frame and patch.")
    return apodize(weights, mask.apodize, mask.taper, grid) if mask.apodize else weights

"""A quick estimate of the power that pixels fold down from above a grid's band limit.

Locally the pixels are a flat lattice. A mean over each takes a wave k + G to k, for every G of the
reciprocal lattice, with the pixel's window at k + G. The angle between the two mixes E and B.
"""

import numpy as np

from modemix.grids import Grid
from modemix.spectra import Array

#: Aliased columns end at these multiples of the band limit.
STEPS = (1, 1.26, 1.59, 2, 2.83, 4, 5.66, 8)
_PLACES, _DIRECTIONS, _REACH = 12, 6, 5


def folded_power(
    grid: Grid, pixels: Array, ell: Array, power: Array, edges: Array, *, averaged: bool = True
) -> Array:
    """The TT, EE and BB at each `ell` from the inputs between some `edges`: (3, ell, edges − 1).

    `power` is (TT | EE | BB, ℓ from 0), with the beam. The result is a mean over some `pixels`,
    which are either `averaged` over or sampled at their centres.
    """
    steps = np.arange(_PLACES)
    chosen = ((steps + steps * 0.6180339887 % 1) * len(pixels) / _PLACES).astype(np.int64)
    sides = grid.sides(pixels[chosen])
    # The flat lattice fails at a pole, where CAR's pixels have no width.
    sides = sides[np.abs(np.linalg.det(sides)) > 1e-12]
    orders = np.array([*np.ndindex(2 * _REACH + 1, 2 * _REACH + 1)]) - _REACH
    reciprocal = 2 * np.pi * orders[orders.any(axis=1)] @ np.linalg.inv(sides).swapaxes(1, 2)
    angles = (np.arange(_DIRECTIONS) + 0.5) * np.pi / _DIRECTIONS
    found = np.zeros((3, len(ell), len(edges) - 1))
    for index, own in enumerate(ell):
        # (directions, places, G, 2)
        waves = own * np.c_[np.cos(angles), np.sin(angles)][:, None, None] + reciprocal
        source = np.rint(np.hypot(waves[..., 0], waves[..., 1])).astype(np.int64)
        window = np.sinc(waves @ sides.swapaxes(1, 2) / (2 * np.pi)).prod(axis=-1) ** (2 * averaged)
        turned = np.sin(2 * (np.arctan2(waves[..., 1], waves[..., 0]) - angles[:, None, None])) ** 2
        used = (edges[0] <= source) & (source < min(edges[-1], power.shape[1]))
        (tt, ee, bb), turned = power[:, source[used]] * window[used], turned[used]
        column = np.searchsorted(edges, source[used], side="right") - 1
        for row, values in enumerate([tt, ee + turned * (bb - ee), bb + turned * (ee - bb)]):
            found[row, index] = np.bincount(column, values, len(edges) - 1)
    return found / (_DIRECTIONS * len(sides))

"""Rough outlines of the CMB's D_ℓ in μK², by ℓ. They tell files apart, and enter no result."""

from collections.abc import Mapping

import numpy as np

from modemix.spectra import Array

#: Lensed ΛCDM. BB has r = 0.03, and TE is its size without its sign or its zeros.
SKY: dict[str, dict[int, float]] = {
    "TT": {
        **{2: 1050, 10: 820, 30: 1050, 50: 1420, 100: 2700, 220: 5750, 300: 4050, 410: 1730},
        **{540: 2600, 675: 1800, 810: 2550, 1000: 1050, 1130: 1230, 1500: 680, 2000: 230, 3000: 30},
    },
    "EE": {
        **{2: 0.031, 4: 0.035, 7: 0.007, 10: 0.0032, 14: 0.0025, 20: 0.0055, 30: 0.022, 50: 0.12},
        **{70: 0.33, 100: 0.78, 140: 1.13, 200: 0.69, 230: 1.2, 260: 3.3, 300: 9.1, 400: 21.5},
        **{470: 12.8, 530: 6.9, 600: 20, 690: 38, 830: 12.5, 1000: 42, 1150: 13, 1300: 30},
        **{1500: 13, 2000: 8.6, 3000: 1},
    },
    "BB": {
        **{2: 4.6e-4, 10: 1.3e-4, 20: 4.4e-4, 50: 0.0021, 100: 0.0051, 200: 0.014, 400: 0.044},
        **{1000: 0.1, 2000: 0.053, 3000: 0.02},
    },
    "TE": {2: 2.7, 10: 0.9, 50: 2, 100: 23, 150: 40, 300: 80, 700: 65, 1500: 35, 3000: 2},
}
#: Tensor modes with r = 1. Polarization starts above the reionization bump, which varies with τ.
TENSOR: dict[str, dict[int, float]] = {
    "TT": {2: 500, 5: 370, 30: 370, 50: 310, 80: 175, 100: 97, 130: 27},
    "EE": {20: 0.014, 30: 0.028, 50: 0.064, 100: 0.12, 140: 0.093, 200: 0.024, 230: 0.017},
    "BB": {20: 0.013, 30: 0.027, 50: 0.055, 85: 0.08, 140: 0.045, 190: 0.015, 230: 0.014},
}


def outline_at(outline: Mapping[int, float], ell: Array) -> Array:
    """An outline between its points, and constant beyond them."""
    return np.asarray(np.interp(ell, list(outline), list(outline.values())))

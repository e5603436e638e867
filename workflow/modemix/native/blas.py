"""Bring NumPy's matrix products up to their speed."""

from functools import cache

import numpy as np


@cache
def touch_workspace() -> None:
    """Have OpenBLAS write to all of the panel in which it packs a factor.

    Its kernels prefetch beyond the part that a product uses. While those pages are untouched, each
    prefetch walks the page table, which on a virtual machine makes mid-sized products three times
    slower.
    """
    np.ones((64, 512)) @ np.ones((512, 2048))

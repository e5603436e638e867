"""TOAST with a ground filter, as a pipeline that is too slow to be the observer.

Run this file to write its pointing, for a stand-in.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pipeline

from modemix import import_toast

GROUND = {"ground_filter_order": 5}


def simulate(hwp_rpm=None):
    """With no plate the filters act on Q and U. Matched pairs of detectors keep T out of those."""
    return pipeline.simulate(hwp_rpm, minutes=24, matched_pairs=True)


simulated = functools.cache(simulate)


def reobserve(maps, receiver):
    """Polynomials in azimuth are fitted over each observation, with those of each throw."""
    return np.array([pipeline.observe(simulated(), sky, **GROUND) for sky in maps])


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results-toast-inputs")
    import_toast(simulate(), folder / "slow-telescope.h5")

"""Angles that a pointing file holds in degrees, where radians are meant."""

import numpy as np

from modemix.errors import InputError
from modemix.observe.timestream.scans.scan import Block, is_unit
from modemix.spectra import Array

# The azimuth changes 1/cos(elevation) times as fast as the boresight turns: under 10 up to 84°.
# In degrees it seems to change at least 57 times as fast.
_FASTEST = 25


def _wraps_at_360(angle: Array) -> bool:
    angle = angle[np.isfinite(angle)]
    return bool(len(angle) > 1 and np.ptp(angle) <= 360 and np.abs(np.diff(angle)).max() > 180)


def _is_too_fast(block: Block) -> bool:
    good = is_unit(block.boresight) & np.isfinite(block.azimuth) & ~block.flags.all(axis=0)
    both = good[1:] & good[:-1]
    chords = np.diff(block.boresight, axis=0), block.boresight[1:] + block.boresight[:-1]
    turns = 2 * np.linalg.norm(chords, axis=2).min(axis=0)[both]
    steps = np.abs(np.diff(block.azimuth))[both]
    return bool(both.any() and np.median(steps) > _FASTEST * np.median(turns) > 0)


def require_radians(block: Block, source: str, *, uses_ground: bool) -> None:
    """A polynomial in azimuth is the same in any unit, but the ground's templates are not."""
    for name in ("plate", "azimuth"):
        if _wraps_at_360(getattr(block, name)):
            raise InputError(
                f"{source}: its {name} jumps by 360, so it is in degrees. Write it in radians."
            )
    if uses_ground and _is_too_fast(block):
        raise InputError(
            f"{source}: its azimuth changes over {_FASTEST} times as fast as its boresight turns, "
            "so it is in degrees. Write it in radians."
        )

"""The values that programs put in pixels without data."""

from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.spectra import Array

UNSEEN = -1.6375e30
# Above any sky in any unit, and below UNSEEN after two conversions from μK to K.
_HUGE = 1e15
# Inverse variances in K⁻² can pass `_HUGE`.
_HUGE_WEIGHT = 1e19
_NINES = (999, 9999, 99999, 999999, 9999999, 999.9, 999.99, 999.999, 9999.9, 9999.99)
_MARKERS = (*_NINES, *(-nines for nines in _NINES), -99, -99.9, -99.99, -32767, -32768, -(2**31))
_CURE = "Write the map again with UNSEEN or NaN in the pixels that have no data"


def is_unseen(values: Array) -> Array:
    """Whether each value stands for a pixel without data, as booleans of the same shape.

    These are NaN, anything of size 10¹⁵ or more (UNSEEN in any unit, 1e20, infinity), and
    markers such as -999 or -32768 that are far more frequent than the values around them.
    """
    values = np.asarray(values)
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(np.float64)
    unseen = np.asarray(~(np.abs(values) < _HUGE))
    kept = values[~unseen] if unseen.any() else values
    low, high = kept.min(initial=0), kept.max(initial=0)
    # A marker may have passed through single precision.
    for marker in {float(kind(m)) for m in _MARKERS for kind in (np.float32, np.float64)}:
        if low <= marker <= high and _stands_out(kept, marker):
            unseen |= values == marker
    return unseen


def _stands_out(values: Array, marker: float) -> bool:
    """Whether `marker` occurs too often to be a measurement that happens to equal it."""
    count = np.count_nonzero(values == marker)
    if not count:
        return False
    near = values[(np.abs(values - marker) < 0.1 * abs(marker)) & (values != marker)]
    repeats = _most_repeats(near) if near.size else 0
    if not repeats and marker in (values.min(), values.max()):
        return bool(count > 1 or marker < 0)
    # Whole numbers hit a marker, and repeat, by chance.
    if not ((near if repeats else values) % 1).any():
        return bool(count > 5 * repeats + 5)
    return bool(count > max(5 * repeats - 4, 0 if marker < 0 else 1))


def _most_repeats(values: Array) -> int:
    return int(np.unique(values, return_counts=True)[1].max())


def unseen_sky(path: str | Path, values: Array) -> Array:
    """`is_unseen` for one Stokes parameter, or an error if doubtful values would be left."""
    unseen = is_unseen(values)
    _refuse_smeared(path, values, unseen)
    kept = values[~unseen & (values != 0)]
    for extreme in (kept.min(), kept.max()) if kept.size else ():
        count = np.count_nonzero(kept == extreme)
        if count < 3 or count == kept.size:
            continue
        rest = kept[kept != extreme]
        gap = abs(extreme) / np.abs(rest).max()
        # A modest constant among rounding errors is a patch that someone drew.
        drawn = gap > 1e5 and abs(extreme) < 1e3
        repeats = _most_repeats(rest)
        if gap > 1.5 and not drawn and count > 2 * repeats and len(rest) > 10 * repeats:
            raise _doubtful(path, count, extreme)
    return unseen


def unseen_weights(path: str | Path, weights: Array) -> Array:
    """`is_unseen` for a mask, whose positive values may have any scale."""
    marked = is_unseen(weights)
    unseen = marked & ~((weights > 0) & (weights < _HUGE_WEIGHT))
    _refuse_smeared(path, weights, unseen)
    top = weights[~unseen].max(initial=0)
    at_top = weights == top
    below = weights[~unseen & ~at_top].max(initial=0)
    if below and (top > 1e6 * max(below, 1) or (top > 10 * below and top in _NINES)):
        raise _doubtful(path, np.count_nonzero(at_top), top)
    return unseen


def _doubtful(path: str | Path, count: int | np.integer, value: float) -> InputError:
    return InputError(
        f"{path}: {count} pixels hold {value:g}, far from all the others, which may mark missing "
        f"data. {_CURE}."
    )


def _refuse_smeared(path: str | Path, values: Array, unseen: Array) -> None:
    """Smoothing spreads a sentinel over every size, so no threshold parts it from the data."""
    huge = np.abs(values[unseen & np.isfinite(values)])
    huge = huge[huge >= _HUGE]
    if not huge.size or huge.max() < 1.001 * huge.min():
        return
    rest = np.abs(values[~unseen & (values != 0)])
    if rest.size:
        smeared = rest.max() > min(1e6 * np.median(rest), 1e-4 * huge.min())
    else:
        smeared = len(np.unique(huge)) > 4
    if smeared:
        raise InputError(
            f"{path}: values of every size up to {huge.max():.3g} show that UNSEEN was smoothed "
            "into the data. Set unseen pixels to 0 before smoothing, and write the map again."
        )

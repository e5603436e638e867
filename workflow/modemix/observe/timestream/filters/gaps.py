"""Straight lines across flagged samples, for the filters that cannot leave any out."""

from modemix.native.compiled import compiled
from modemix.native.vectors import LANES, add_scaled, load, store, zeros_like
from modemix.spectra import Array


@compiled("void(f4[:, :, ::1], i8[:, ::1], i8, i8)")
def bridge_within(signal: Array, gaps: Array, first: int, last: int) -> None:
    """Draw a straight line across each gap, and a level one to the sample `first` or `last`."""
    n = signal.shape[1]
    for tile in range(len(signal)):
        for gap in range(len(gaps)):
            start, stop = gaps[gap, 0], gaps[gap, 1]
            left = load(signal, (tile * n + (start - 1 if start > first else stop)) * LANES, LANES)
            right = load(signal, (tile * n + (stop if stop <= last else start - 1)) * LANES, LANES)
            for i in range(start, stop):
                along = (i - start + 1) / (stop - start + 1)
                line = add_scaled(add_scaled(zeros_like(left), 1 - along, left), along, right)
                store(signal, (tile * n + i) * LANES, line)


def bridge(signal: Array, gaps: Array) -> None:
    """Over whole timestreams [tile, sample, lane], of which some sample must be unflagged."""
    bridge_within(signal, gaps, 0, signal.shape[1] - 1)

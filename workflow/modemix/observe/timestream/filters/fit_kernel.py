"""The inner loops of the filters, on timestreams [tile, sample, lane].

A basis is [group, sample, template], with `TEMPLATES` to a group. A piece is a row of
(start, stop, first): on those samples, the basis belongs to the amplitudes from `first` on.
"""

import numpy as np

from modemix.native.compiled import compiled
from modemix.native.vectors import LANES, add_scaled, item, load, store, widened, zeros_like
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.spectra import Array

#: Samples that stay in the fastest cache while all groups pass, and are summed in float32.
_PIECE = 4096 // LANES


def cut(starts: Array, stops: Array, firsts: Array) -> Array:
    """Pieces for these ranges of samples."""
    counts = -(-(stops - starts) // _PIECE)
    each = np.repeat(np.arange(len(counts)), counts)
    low = starts[each] + _PIECE * (np.arange(len(each)) - (np.cumsum(counts) - counts)[each])
    return np.column_stack([low, np.minimum(low + _PIECE, stops[each]), firsts[each]])


def cut_at_changes(firsts: Array) -> Array:
    """Pieces for all samples, given the `first` of each."""
    starts = np.flatnonzero(np.diff(firsts, prepend=-1))
    return cut(starts, np.append(starts[1:], len(firsts)), firsts[starts])


@compiled("void(f4[:, :, ::1], u1[::1], i8[:, ::1], f4[:, :, ::1], f8[:, :, ::1])")
def _project(signal: Array, flags: Array, pieces: Array, basis: Array, sums: Array) -> None:
    n, partial = signal.shape[1], np.empty(TEMPLATES * LANES, np.float32)
    zero = zeros_like(load(signal, 0, LANES))
    for piece in range(len(pieces)):
        for tile in range(len(signal)):
            for group in range(len(basis)):
                c0 = c1 = c2 = c3 = c4 = c5 = zero
                for i in range(pieces[piece, 0], pieces[piece, 1]):
                    if item(flags, i):
                        continue
                    x, at = load(signal, (tile * n + i) * LANES, LANES), (group * n + i) * TEMPLATES
                    c0 = add_scaled(c0, item(basis, at), x)
                    c1 = add_scaled(c1, item(basis, at + 1), x)
                    c2 = add_scaled(c2, item(basis, at + 2), x)
                    c3 = add_scaled(c3, item(basis, at + 3), x)
                    c4 = add_scaled(c4, item(basis, at + 4), x)
                    c5 = add_scaled(c5, item(basis, at + 5), x)
                for template, total in enumerate((c0, c1, c2, c3, c4, c5)):
                    store(partial, template * LANES, total)
                first = (tile * sums.shape[1] + pieces[piece, 2] + group * TEMPLATES) * LANES
                for at in range(0, TEMPLATES * LANES, LANES):
                    more = widened(load(partial, at, LANES))
                    store(sums, first + at, add_scaled(load(sums, first + at, LANES), 1.0, more))


@compiled("void(f4[:, :, ::1], i8[:, ::1], f4[:, :, ::1], f4[:, :, ::1])")
def _add(signal: Array, pieces: Array, basis: Array, amplitudes: Array) -> None:
    n = signal.shape[1]
    for piece in range(len(pieces)):
        for tile in range(len(signal)):
            for group in range(len(basis)):
                row = (tile * amplitudes.shape[1] + pieces[piece, 2] + group * TEMPLATES) * LANES
                c0, c1 = load(amplitudes, row, LANES), load(amplitudes, row + LANES, LANES)
                c2 = load(amplitudes, row + 2 * LANES, LANES)
                c3 = load(amplitudes, row + 3 * LANES, LANES)
                c4 = load(amplitudes, row + 4 * LANES, LANES)
                c5 = load(amplitudes, row + 5 * LANES, LANES)
                for i in range(pieces[piece, 0], pieces[piece, 1]):
                    here, at = (tile * n + i) * LANES, (group * n + i) * TEMPLATES
                    x = add_scaled(load(signal, here, LANES), item(basis, at), c0)
                    x = add_scaled(x, item(basis, at + 1), c1)
                    x = add_scaled(x, item(basis, at + 2), c2)
                    x = add_scaled(x, item(basis, at + 3), c3)
                    x = add_scaled(x, item(basis, at + 4), c4)
                    store(signal, here, add_scaled(x, item(basis, at + 5), c5))


def project(signal: Array, flags: Array, pieces: Array, basis: Array, sums: Array) -> None:
    """Add each template's product with the unflagged samples to `sums`, [tile, amplitude, lane]."""
    _project(signal, flags.view(np.uint8), pieces, basis, sums)


def subtract(signal: Array, pieces: Array, basis: Array, amplitudes: Array) -> None:
    """Take the templates off every sample, flagged or not."""
    _add(signal, pieces, basis, np.negative(amplitudes, dtype=np.float32, order="C"))

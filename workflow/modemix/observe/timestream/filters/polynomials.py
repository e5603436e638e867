"""Each sweep's orthonormal polynomials, and their overlaps with the templates of a joint fit."""

import numpy as np

from modemix.native.compiled import compiled
from modemix.native.vectors import item
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.observe.timestream.templates import continued
from modemix.spectra import Array

#: The polynomials' sum of squares on a detector's own flagged samples, up to which they are tame.
_TAME = 10.0


@compiled("void(f8[::1], b1[::1], i8[:, ::1], i8, f8[:, ::1])", reorder=True)
def remove_from(abscissa: Array, flags: Array, sweeps: Array, count: int, dense: Array) -> None:
    """Fit the polynomials to each of the templates `dense`, and take them off."""
    for sweep in range(len(sweeps)):
        start, stop = sweeps[sweep, 0], sweeps[sweep, 1]
        basis, own = np.empty((count, stop - start)), flags[start:stop]
        for k in range(continued(abscissa[start:stop], own, basis)):
            polynomial = basis[k]
            for row in range(len(dense)):
                template, overlap = dense[row, start:stop], 0.0
                for i in range(len(own)):
                    overlap += polynomial[i] * template[i] * (not own[i])
                for i in range(len(own)):
                    template[i] -= overlap * polynomial[i]


@compiled(
    "void(f8[::1], b1[::1], b1[::1], i8[:, ::1], i8, f4[:, :, ::1], i8[::1], f4[:, :, ::1],"
    " f8[:, :, ::1])"
)
def fill(
    abscissa: Array,
    flags: Array,
    lost: Array,
    sweeps: Array,
    count: int,
    dense: Array,
    bins: Array,
    basis: Array,
    overlaps: Array,
) -> None:
    """Write one detector's polynomials to `basis`, and add to `overlaps`, [sweep, order, other].

    The others are the basis `dense`, and then the `bins`, if that is not empty. `dense` is
    orthogonal to polynomials over the unflagged and the `lost` samples together.
    """
    n, first_bin = len(flags), TEMPLATES * len(dense)
    for sweep in range(len(sweeps)):
        start, stop = sweeps[sweep, 0], sweeps[sweep, 1]
        own = np.empty((count, stop - start))
        found, wildness = continued(abscissa[start:stop], flags[start:stop], own), 0.0
        for k in range(found):
            target, values = basis[k // TEMPLATES, start:stop], own[k]
            for i in range(stop - start):
                target[i, k % TEMPLATES] = values[i]
        for i in range(start, stop if len(dense) else start):
            for k in range(found if lost[i] else 0):
                wildness += own[k, i - start] ** 2
        # The few lost samples give the same sum as all the others, but for its sign.
        from_lost = wildness < _TAME
        for i in range(start, stop if overlaps.shape[2] else start):
            if len(bins) and not flags[i]:
                for k in range(found):
                    overlaps[sweep, k, first_bin + bins[i]] += own[k, i - start]
            if lost[i] if from_lost else not flags[i]:
                for k in range(found):
                    value = -own[k, i - start] if from_lost else own[k, i - start]
                    for group in range(len(dense)):
                        for j in range(TEMPLATES):
                            other = item(dense, (group * n + i) * TEMPLATES + j)
                            overlaps[sweep, k, group * TEMPLATES + j] += value * other

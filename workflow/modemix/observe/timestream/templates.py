"""A sweep's polynomials, orthonormal over the samples that one detector has not flagged."""

import numpy as np

from modemix.native.compiled import compiled
from modemix.observe.timestream.kernel import TEMPLATES
from modemix.spectra import Array

_SHORT_SWEEP = 256
_DEGENERATE = 1e-18
# No eigenvalue of the overlaps exceeds 1, so their determinant bounds the condition number.
_LEAST_DETERMINANT = 1e-3


@compiled("i8(f8[::1], b1[::1], f8[::1], f8[:, ::1], i8)", reorder=True)
def orthonormal(abscissa: Array, flags: Array, x: Array, basis: Array, wanted: int) -> int:
    """Fill `basis` with polynomials orthonormal over the unflagged samples, and zero elsewhere.

    Returns how many there are: fewer than `wanted` if the samples cannot tell that many apart.
    """
    n = len(flags)
    good, mean, spread = 0.0, 0.0, 0.0
    for i in range(n):
        good += 0.0 if flags[i] else 1.0
        mean += 0.0 if flags[i] else abscissa[i]
    if good == 0 or wanted == 0:
        return 0
    mean /= good
    for i in range(n):
        x[i] = 0.0 if flags[i] else abscissa[i] - mean
        basis[0, i] = 0.0 if flags[i] else good**-0.5
        spread += x[i] * x[i] / good
    floor = _DEGENERATE * (spread + 1e-8 * mean * mean)
    for k in range(1, wanted):
        new, old = basis[k], basis[k - 1]
        for i in range(n):
            new[i] = x[i] * old[i]
        # The three-term recurrence loses orthogonality when few samples hold many polynomials.
        careful = good < _SHORT_SWEEP or k >= 2 * TEMPLATES
        for _ in range(2 if careful else 1):
            for j in range(0 if careful else max(k - 2, 0), k):
                old, overlap = basis[j], 0.0
                for i in range(n):
                    overlap += new[i] * old[i]
                for i in range(n):
                    new[i] -= overlap * old[i]
        norm = 0.0
        for i in range(n):
            norm += new[i] * new[i]
        if norm <= floor:
            return k
        for i in range(n):
            new[i] *= norm**-0.5
    return wanted


@compiled("i8(f8[::1], b1[::1], f8[:, ::1])", reorder=True)
def continued(abscissa: Array, flags: Array, basis: Array) -> int:
    """As `orthonormal`, with the polynomials continued over the flagged samples."""
    x = np.empty(len(flags))
    found, first = orthonormal(abscissa, flags, x, basis, len(basis)), 0
    if not found:
        return 0
    while flags[first]:
        first += 1
    # The three-term recurrence: x p_k = step_k p_(k−1) + centre_k p_k + step_(k+1) p_(k+1).
    centre, step = np.zeros(found), np.zeros(found)
    for k in range(found - 1):
        own, following, along, across = basis[k], basis[k + 1], 0.0, 0.0
        for i in range(len(x)):
            along += x[i] * own[i] * own[i]
            across += x[i] * own[i] * following[i]
        centre[k], step[k + 1] = abscissa[first] - x[first] + along, across
    for i in range(len(x)):
        if flags[i]:
            basis[0, i], before = basis[0, first], 0.0
            for k in range(found - 1):
                value = (abscissa[i] - centre[k]) * basis[k, i] - step[k] * before
                basis[k + 1, i], before = value / step[k + 1], basis[k, i]
    return found


@compiled("b1(f8[:, ::1], i8, i4[::1], i8[::1], f8[:, ::1])", reorder=True)
def reweigh(basis: Array, count: int, pixel: Array, edges: Array, mixing: Array) -> bool:
    """Make the first `count` rows of an orthonormal `basis` so again, once samples are left out.

    Those are the runs between `edges` whose `pixel` is negative. Template j becomes the sum of
    mixing[k, j] basis[k]. Returns False if too much is left out for that to be accurate.
    """
    overlaps = np.eye(count)
    for run in range(len(edges) - 1):
        if pixel[edges[run]] < 0:
            for k in range(count):
                for j in range(k + 1):
                    one, other = basis[k, edges[run] : edges[run + 1]], basis[j, edges[run] :]
                    lost = 0.0
                    for i in range(len(one)):
                        lost += one[i] * other[i]
                    overlaps[j, k] = overlaps[k, j] = overlaps[k, j] - lost
    # Gram–Schmidt on the coefficients, with the overlaps as the inner product.
    mixing[:], determinant = 0, 1.0
    for j in range(count):
        mixing[j, j], norm = 1, overlaps[j, j]
        for earlier in range(j):
            shared = 0.0
            for k in range(earlier + 1):
                shared += mixing[k, earlier] * overlaps[k, j]
            for k in range(earlier + 1):
                mixing[k, j] -= shared * mixing[k, earlier]
            norm -= shared * shared
        determinant *= norm
        if not determinant > _LEAST_DETERMINANT:
            return False
        mixing[:, j] *= norm**-0.5
    return True

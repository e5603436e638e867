"""The one-dimensional transfer function F_ℓ of MASTER (Hivon et al. 2002), as a smooth curve.

The mean of finitely many skies is noisiest at the widest separations that the estimator uses,
where a mask has few pairs of pixels. In C_ℓ that noise is a ripple of period 360°/θmax, and an
F_ℓ that is free at every multipole takes it in.
"""

import numpy as np

from modemix.bins import Bins
from modemix.estimate.linear import Operator
from modemix.estimate.mask import COUPLED
from modemix.spectra import LMIN, Array, Spectra

# Each step fits what the last one left, which undoes the smoothing's bias on broad features.
ITERATIONS = 4
# The smoothing length, in widths of K, and as a share of ℓ: a filter's gain rises fast at low ℓ.
_WIDTHS, _SHARE = 4, 0.14
# A bandpower's weight, against one multipole's.
_BANDPOWER = 500
# To hold narrow bandpowers would be to fit the ripple again. A bin is wide enough with this many
# widths of K, or multipoles.
_BIN_WIDTHS, _BIN_MULTIPOLES = 1.5, 15
# Below this b_ℓ², the spectra hold leakage that does not fall with the beam.
_FAINT = 1e-4
_RIDGE = 1e-12


def dense_kernel(mask: Operator, estimator: Operator, length: int) -> Array:
    """K for the estimator's output, as (6, ℓ, 6, ℓ′ < length). It keeps to the `COUPLED` blocks."""
    rows = len(mask.blocks[0, 0])
    columns = np.zeros((6, length, 6, rows))
    for (output, input_), block in mask.blocks.items():
        if any({output, input_} <= set(group) for group in COUPLED):
            columns[input_, LMIN:, output] = block[:, LMIN:length].T
    return np.ascontiguousarray(estimator.apply(columns).transpose(2, 3, 0, 1))


class SmoothFit:
    """From mean spectra (6, ℓ) to the smooth F_ℓ, (6, ℓ′), for which K F C gives them.

    It is a least-squares fit, with a penalty on the curvature of f_ℓ = F_ℓ / b_ℓ². Where K
    couples no multipoles, as for the full sky, nothing is smoothed.

    Parameters
    ----------
    kernel
        K, from `dense_kernel`.
    inputs
        C_ℓ, (6, ℓ′).
    beam
        b_ℓ², (6, ℓ′).
    bins
        Bandpowers that K F C keeps at the mean's, however much curvature that takes.
    """

    def __init__(
        self, kernel: Array, inputs: Spectra, beam: Spectra | None = None, bins: Bins | None = None
    ) -> None:
        self._length = length = kernel.shape[3]
        envelope = np.ones_like(inputs) if beam is None else np.hypot(beam, _FAINT)
        self._envelope = envelope * (inputs != 0) * (np.arange(length) >= LMIN)
        width = _width(kernel[0, :length, 0])
        smoothing = np.minimum(_SHARE * np.arange(LMIN + 1, length - 1), _WIDTHS * (width - 1))
        curvature = np.diff(np.eye(length)[LMIN:], 2, axis=0) * smoothing[:, None] ** 2
        penalty = curvature.T @ curvature + _RIDGE * np.eye(length)
        held = _bandpowers(bins, length, min(_BIN_WIDTHS * width, _BIN_MULTIPOLES))
        fitted = np.vstack([np.eye(length)[LMIN:], held])
        importance = np.where(np.arange(len(fitted)) < length - LMIN, 1, _BANDPOWER)
        self._steps = []
        for group in COUPLED:
            block = kernel[group, :length][:, :, group] * (inputs * self._envelope)[group]
            # Each F_ℓ answers to its own spectrum alone, or EE's would bend to keep BB's straight.
            back = np.zeros_like(block)
            for s in range(len(group)):
                # Misfits are relative to the power that reaches a row. Above nlmax, none does.
                size = fitted @ np.abs(block[s, :, s]).sum(axis=1)
                weight = np.divide(importance, size, out=np.zeros_like(size), where=size > 0)
                rows = weight[:, None] * fitted
                back[s, :, s] = (rows @ block[s, :, s]).T @ rows
            back, response = (one.reshape(len(group) * length, -1) for one in (back, block))
            normal = back @ response + np.kron(np.eye(len(group)), penalty)
            self._steps.append((group, response, np.linalg.solve(normal, back)))

    def __call__(self, observed: Array) -> Array:
        found = np.zeros_like(self._envelope)
        for group, response, step in self._steps:
            target, gain = observed[group, : self._length].ravel(), np.zeros(len(step))
            for _ in range(ITERATIONS):
                gain += step @ (target - response @ gain)
            found[group] = gain.reshape(len(group), -1)
        return found * self._envelope


def _width(block: Array) -> float:
    """Over how many multipoles one of K's blocks (ℓ, ℓ′) averages: about 180°/θmax, or 1."""
    live = np.flatnonzero(block[LMIN:].any(axis=1))
    row = block[LMIN + live[len(live) // 2]]
    return max(float(row.sum() ** 2 / (row @ row)), 1)


def _bandpowers(bins: Bins | None, length: int, narrowest: float) -> Array:
    """Weights (bandpowers, ℓ) of the bins, joined until they span `narrowest` or a share of ℓ."""
    if bins is None:
        return np.zeros((0, length))
    edges = [bins.edges[0]]
    for edge in bins.edges[1:-1]:
        if min(edge - edges[-1], bins.edges[-1] - edge) >= min(narrowest, _SHARE * edge):
            edges.append(edge)
    return Bins((*edges, bins.edges[-1]), bins.weighting).operator(length)


def transfer_function(observed: Array, kernel: Array, inputs: Spectra) -> Array:
    """A smooth F_ℓ, (6, ℓ′), such that K F C is the mean `observed` spectra (6, ℓ) of `inputs`."""
    return SmoothFit(kernel, inputs)(observed)

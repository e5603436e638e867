"""What each node's column adds to the bandpowers that J^interp predicts, with no matrix built."""

import numpy as np

from modemix.spectra import LMIN, Array
from modemix.transfer.interpolation.binned import Rows, summed_slides
from modemix.transfer.interpolation.interpolator import Interpolator
from modemix.transfer.interpolation.shift import known_columns, less_the_mask, neighbours, shares_of


class Influence:
    """For the method `shift`. The `interpolator` has the mask's kernel, and its beam is not used.

    Parameters
    ----------
    weights
        What turns pseudo-spectra into bandpowers, (6, bins, 6, ℓ).
    beams
        Each pair of bands' b_ℓ², (pairs, 6, ℓ′).
    skies
        Their C_ℓ, (skies, 6, ℓ′).
    """

    def __init__(
        self, interpolator: Interpolator, weights: Array, nodes: Array, beams: Array, skies: Array
    ) -> None:
        assert interpolator.kernel
        self._nodes, self._beams, self._skies, self._weights = nodes, beams, skies, weights
        self._kernel, length = interpolator.kernel, weights.shape[-1]
        self._boost = interpolator.boost(nodes[-1], length)
        self._rows = rows = Rows.of(interpolator.bins, length)
        self._on_rows = weights @ rows.spread(np.eye(rows.count)).T if rows.bins else weights
        self._targets = np.setdiff1d(np.arange(LMIN, nodes[-1]), nodes)
        self._masked = self._kernel.weighted(weights, nodes[-1] + 1)[..., self._targets]
        self._shares = shares_of(nodes, self._targets)
        self._near = [neighbours(nodes, target) for target in self._targets]

    def __call__(self, index: int, columns: Array) -> Array:
        """From (n, pairs, 6 inputs, 6, ℓ) in a node's place to (n, pairs, skies, 6, bins)."""
        ell, (count, pairs, *_, length) = self._nodes[[index]], columns.shape
        alone = np.einsum("npiol,ki->npkol", columns, self._skies[..., ell[0]])
        own = np.tensordot(alone, self._weights, ((3, 4), (2, 3)))
        if not (reached := [place for place, near in enumerate(self._near) if index in near]):
            return own
        targets, rest = self._targets[reached], np.empty(columns.shape, np.float32)
        power, gains = (self._beams[:, None] * self._skies)[..., targets], []
        for input_ in range(6):
            known = known_columns(self._kernel, input_, ell, self._boost)
            level, beam = columns[:, :, input_, None] / self._boost, self._beams[:, input_, ell]
            bare, gain = less_the_mask(level, input_, beam, known)
            rest[:, :, input_] = bare[:, :, 0]
            gains.append(gain[..., 0, 0])
        shared = power * self._shares[reached, index]
        by_gain = np.einsum("pkit,sbit->pkisb", shared, self._masked[..., reached], optimize=True)
        own += np.einsum("inp,pkisb->npksb", gains, by_gain)
        boost = self._boost if self._rows.bins else self._boost[:1]
        flat = power.reshape(-1, len(targets))
        moved = summed_slides(self._nodes, index, targets, flat, boost, self._rows)
        moved = moved.reshape(-1, length, len(boost), pairs, len(self._skies), 6)
        for pair in range(pairs):
            # [output, sky · row, input · ℓ] on [output, input · ℓ, n]
            slid = moved[:, :, :, pair].transpose(2, 3, 0, 4, 1).reshape(len(boost), -1, 6 * length)
            found = slid @ rest[:, pair].transpose(2, 1, 3, 0).reshape(6, -1, count)
            found = found.reshape(6, len(self._skies), -1, count)
            own[:, pair] += np.einsum("okrn,sbor->nksb", found, self._on_rows, optimize=True)
        return own

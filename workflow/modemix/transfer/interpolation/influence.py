"""What each node's column adds to the bandpowers that J^interp predicts, with no matrix built."""

import numpy as np

from modemix.spectra import LMIN, Array
from modemix.transfer.interpolation.interpolator import Interpolator
from modemix.transfer.interpolation.shift import gain_of, interpolation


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
        self._nodes, self._beams, self._skies = nodes, beams, skies
        self._boost, self._kernel = interpolator.levelled(nodes[-1])
        self._weights, self._length = weights * self._boost, weights.shape[-1]
        self._blocks = np.argwhere(self._weights.any(axis=(1, 3)))
        self._targets = np.setdiff1d(np.arange(LMIN, nodes[-1]), nodes)
        self._masked = self._kernel.weighted(self._weights, nodes[-1] + 1)[..., self._targets]
        if len(self._targets):
            slides, self._shares = interpolation(tuple(nodes), tuple(self._targets), self._length)
            self._slides = slides.tocsc()

    def __call__(self, index: int, columns: Array) -> Array:
        """From (n, pairs, 6 inputs, 6, ℓ) in a node's place to (n, pairs, skies, 6, bins)."""
        ell, level = self._nodes[index], columns / self._boost
        alone = np.einsum("npiol,ki->npkol", level, self._skies[..., ell])
        own = np.tensordot(alone, self._weights, ((3, 4), (2, 3)))
        if not len(self._targets) or not self._shares[:, index].any():
            return own
        beam = self._beams[..., ell, None, None]
        rest, gains = level / np.where(beam != 0, beam, np.inf), np.zeros(columns.shape[:3])
        for input_ in range(6):
            known = {
                o: block[:, ell] for (o, i), block in self._kernel.blocks.items() if i == input_
            }
            flat = rest[:, :, input_, input_].reshape(-1, self._length)
            gain = gain_of(flat, known[input_][None]).reshape(*columns.shape[:2], 1)
            for output, column in known.items():
                rest[:, :, input_, output] -= gain * column
            gains[..., input_] = gain[..., 0]
        power = (self._beams[:, None] * self._skies)[..., self._targets]
        by_gain = np.einsum("pkit,sbit->pkisb", power * self._shares[:, index], self._masked)
        own += np.einsum("npi,pkisb->npksb", gains, by_gain)
        reached, moved = self._moved(index)
        for (spectrum, output), rows in zip(self._blocks, moved, strict=True):
            summed = np.tensordot(power[..., reached], rows, (3, 1))
            own[:, :, :, spectrum] += np.einsum("npil,pkibl->npkb", rest[:, :, :, output], summed)
        return own

    def _moved(self, index: int) -> tuple[Array, Array]:
        """The targets that a node is slid to, and the weights on it: (blocks, bins, targets, ℓ)."""
        from scipy import sparse

        length = self._length
        entries = self._slides[:, index * length : (index + 1) * length].tocoo()
        targets, rows = np.divmod(entries.row, length)
        reached, places = np.unique(targets, return_inverse=True)
        slides = sparse.csr_array(
            (entries.data, (places * length + entries.col, rows)), (len(reached) * length, length)
        )
        weights = self._weights[self._blocks[:, 0], :, self._blocks[:, 1]]
        moved = (slides @ weights.reshape(-1, length).T).T
        return reached, moved.reshape(*weights.shape[:2], len(reached), length)

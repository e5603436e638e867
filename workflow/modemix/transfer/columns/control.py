"""The mask as a control variate.

Skies that pass through the mask alone scatter much as the re-observed ones do, and their mean is
known: it is the mask's kernel. So a column is mean(y − g·x) + g·K, where y is re-observed, x is the
same sky through the mask alone, K is the mean of x, and g is the pipeline's gain.
"""

import numpy as np

from modemix.spectra import Array
from modemix.transfer.columns.average import Average


def _ratio(above: Array, below: Array) -> Array:
    shape = np.broadcast_shapes(above.shape, below.shape)
    return np.divide(above, below, out=np.zeros(shape), where=below != 0)


def _gain(observed: Array, masked: Array) -> Array:
    """g for sums (pairs, inputs, 6, ℓ): one for each input of a column, and by ℓ for a test sky."""
    if observed.shape[1] > 1:
        modes = 2 * np.arange(observed.shape[-1]) + 1
        own = (np.einsum("pssl,l->ps", sums, modes) for sums in (observed, masked))
        return _ratio(*own)[..., None, None]
    t, p = (
        np.maximum(_ratio(observed[:, :, rows].sum(axis=2), masked[:, :, rows].sum(axis=2)), 0)
        for rows in (slice(0, 1), slice(1, 3))
    )
    return np.stack([t, p, p, np.sqrt(t * p), p, np.sqrt(t * p)], axis=2)


def controlled(observed: Average, masked: Average, expected: Array) -> Average:
    """The `observed` draws, less what the same draws through the mask alone show to be chance.

    Each group of draws takes its g from the others, so the mean stays unbiased. `expected` is the
    true mean of the `masked` spectra, (inputs, 6, ℓ).
    """
    controls = {(group, stratum): total for group, stratum, _, total in masked.groups()}
    by_group: dict[int, list[Array]] = {}
    for group, stratum, _, total in observed.groups():
        so_far = by_group.get(group, [0, 0])
        by_group[group] = [so_far[0] + total, so_far[1] + controls[group, stratum]]
    if len(by_group) < 2:
        return observed
    every = [sum(sums[side] for sums in by_group.values()) for side in (0, 1)]
    gains = {group: _gain(every[0] - y, every[1] - x) for group, (y, x) in by_group.items()}
    result = observed.emptied()
    for group, stratum, count, total in observed.groups():
        chance = controls[group, stratum] - count * expected
        result.add(group, stratum, count, total - gains[group] * chance)
    return result

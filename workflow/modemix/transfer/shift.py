"""Fill in columns by sliding their neighbours along the diagonal."""

import numpy as np

from modemix.spectra import Array

# Within this many multipoles of the diagonal a response moves rigidly with its input.
_CORE = 12


def _neighbours(nodes: Array, target: int) -> Array:
    """The two nodes around `target`, and one more on each side. Beyond the nodes, the last.

    An outer node lies at least half an interval away: a closer one would amplify noise.
    """
    right = int(np.searchsorted(nodes, target))
    if right == len(nodes):
        return np.array([right - 1])
    reach = (nodes[right] - nodes[right - 1]) / 2
    below = np.flatnonzero(nodes <= nodes[right - 1] - reach)[-1:]
    above = np.flatnonzero(nodes >= nodes[right] + reach)[:1]
    return np.concatenate([below, [right - 1, right], above])


def _lagrange(x: Array, at: float) -> Array:
    apart = x[:, None] - x + np.eye(len(x))
    return np.prod(np.where(np.eye(len(x)), 1, (at - x) / apart), axis=1)


def _slide(column: Array, node: int, target: int) -> Array:
    """A node's column with its peak at `target`. Its tails stretch, so that both ends stay put."""
    last = column.shape[-1] - 1
    ell = np.arange(last + 1)
    below = min(_CORE, min(node, target) // 2)
    above = min(_CORE, (last - max(node, target)) // 2)
    # Near the end there is no tail to squeeze: the response just runs off.
    end = last - max(target - node, 0) * (last - target < 2 * _CORE)
    knots = [0, target - below, target + above, last], [0, node - below, node + above, end]
    source = np.interp(ell, *knots)
    left = np.minimum(source.astype(np.intp), last - 1)
    # A mask's kernel is (2ℓ′+1)/(ℓ+ℓ′+1) times a function of ℓ − ℓ′ alone.
    scale = (source + node + 1) / (2 * node + 1) * (2 * target + 1) / (ell + target + 1)
    weights = (scale * np.array([left + 1 - source, source - left])).astype(column.dtype)
    return column[..., left] * weights[0] + column[..., left + 1] * weights[1]


def shift(nodes: Array, columns: Array, targets: Array, beam: Array) -> Array:
    """Cubic interpolation in log ℓ′ of pseudo-spectra (nodes, 6 inputs, 6, ℓ), beam taken out.

    `beam` is b_ℓ², (6, ℓ′).
    """
    filled = np.zeros((len(targets), *columns.shape[1:]), dtype=columns.dtype)
    # A node near the last output has lost part of its response.
    whole = nodes[: max(1, int(np.searchsorted(nodes, columns.shape[-1] - _CORE)))]
    for result, target in zip(filled, targets, strict=True):
        chosen = _neighbours(whole, target)
        weights = _lagrange(np.log(nodes[chosen]), np.log(target))
        for index, node, weight in zip(chosen, nodes[chosen], weights, strict=True):
            gain = weight * beam[:, target] / np.where(beam[:, node] != 0, beam[:, node], np.inf)
            result += gain.astype(result.dtype)[:, None, None] * _slide(
                columns[index], node, target
            )
    return filled

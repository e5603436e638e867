"""Fill in columns by sliding their neighbours along the diagonal."""

from functools import lru_cache
from typing import Any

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


def _slide(length: int, node: int, target: int) -> tuple[Array, Array]:
    """How a node's column moves its peak to `target`: two rows and weights for each output.

    Its tails stretch, so that both ends stay put.
    """
    last = length - 1
    ell = np.arange(length)
    below = min(_CORE, min(node, target) // 2)
    above = min(_CORE, (last - max(node, target)) // 2)
    # Near the end there is no tail to squeeze: the response just runs off.
    end = last - max(target - node, 0) * (last - target < 2 * _CORE)
    knots = [0, target - below, target + above, last], [0, node - below, node + above, end]
    source = np.interp(ell, *knots)
    left = np.minimum(source.astype(np.intp), last - 1)
    # A mask's kernel is (2ℓ′+1)/(ℓ+ℓ′+1) times a function of ℓ − ℓ′ alone.
    scale = (source + node + 1) / (2 * node + 1) * (2 * target + 1) / (ell + target + 1)
    return np.array([left, left + 1]), scale * np.array([left + 1 - source, source - left])


@lru_cache(maxsize=1)
def _interpolation(nodes: tuple[int, ...], targets: tuple[int, ...], length: int) -> Any:
    """A sparse matrix from (node, ℓ) to (target, ℓ). A matrix's deviations all use the same."""
    from scipy import sparse

    # A node near the last output has lost part of its response.
    whole = np.array(nodes[: max(1, int(np.searchsorted(nodes, length - _CORE)))])
    blocks = []
    for target in targets:
        chosen = _neighbours(whole, target)
        shares = _lagrange(np.log(whole[chosen]), np.log(target))
        rows, weights = map(
            np.array, zip(*(_slide(length, nodes[i], target) for i in chosen), strict=True)
        )
        rows, weights = rows + length * chosen[:, None, None], weights * shares[:, None, None]
        starts = 2 * len(chosen) * np.arange(length + 1)
        entries = weights.T.ravel(), rows.T.ravel(), starts
        blocks.append(sparse.csr_array(entries, shape=(length, len(nodes) * length)))
    return sparse.vstack(blocks, format="csr")


def shift(nodes: Array, columns: Array, targets: Array, beam: Array) -> Array:
    """Cubic interpolation in log ℓ′ of pseudo-spectra (nodes, 6 inputs, 6, ℓ), beam taken out.

    `beam` is b_ℓ², (6, ℓ′).
    """
    length, dtype = columns.shape[-1], columns.dtype
    filled = np.empty((len(targets), *columns.shape[1:]), dtype=dtype)
    if len(targets):
        matrix = _interpolation(tuple(nodes), tuple(targets), length).astype(dtype, copy=False)
        for index, gain in enumerate(beam):
            bare = columns[:, index] / np.where(gain != 0, gain, np.inf)[nodes, None, None]
            moved = matrix @ bare.swapaxes(1, 2).reshape(len(nodes) * length, -1).astype(dtype)
            moved = moved.reshape(len(targets), length, -1).swapaxes(1, 2)
            np.multiply(moved, gain[targets, None, None].astype(dtype), out=filled[:, index])
    return filled

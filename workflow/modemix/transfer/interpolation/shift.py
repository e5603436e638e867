"""Fill in columns by sliding their neighbours along the diagonal.

A compact file is expanded with this code. `METHOD_VERSIONS` says what a change to it requires.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from modemix.estimate.linear import Operator
from modemix.spectra import Array

# Down to this many multipoles below the diagonal, a response moves rigidly with its input.
_CORE = 12
# A column is read between multipoles by a polynomial through so many of them.
_TAPS = 4


def _wavelength(ell: Any) -> Any:
    """The variable to interpolate in: a filter of fixed angular size acts as a series in it."""
    return 1 / (ell + 0.5)


def neighbours(nodes: Array, target: int) -> Array:
    """The two nodes around `target`, and one more on each side. Beyond the nodes, the nearest.

    An outer node keeps its distance from the interval: a closer one would amplify noise.
    """
    right = int(np.searchsorted(nodes, target))
    if right in (0, len(nodes)):
        return np.array([max(right - 1, 0)])
    reach, x = (nodes[right] - nodes[right - 1]) / 2, _wavelength(nodes)
    below = np.flatnonzero(nodes <= nodes[right - 1] - reach)[-1:]
    far = (nodes >= nodes[right] + reach) & (x <= x[right] - (x[right - 1] - x[right]) / 4)
    return np.concatenate([below, [right - 1, right], np.flatnonzero(far)[:1]])


def _lagrange(x: Array, at: Any) -> Array:
    """The weights (..., len(x)) of values at `x` in their polynomial, at each of `at`."""
    own = np.eye(len(x))
    factors = (np.asarray(at)[..., None, None] - x) / (x[:, None] - x + own)
    return np.prod(np.where(own, 1, factors), axis=-1)


def _shares(near: Array, target: int) -> Array:
    return _lagrange(_wavelength(near), _wavelength(target))


def _shares_by_row(near: Array, target: int, length: int) -> Array:
    """The weights (ℓ, nodes) of the nodes `near` a target.

    A node above the target slides down, and has nothing to put in the last rows. Those come from
    the other nodes, and from the nearest one alone where all the others lie below the target.
    """
    shares = np.tile(_shares(near, target), (length, 1))
    for index in range(len(near) - 1, 0, -1):
        if near[index] > target:
            rows = shares[max(length - (near[index] - target), 0) :]
            first = 0 if near[index - 1] > target else index - 1
            rows[:] = 0
            rows[:, first:index] = _shares(near[first:index], target)
    return shares


def _slide(length: int, node: int, target: int) -> tuple[Array, Array]:
    """How a node's column moves its peak to `target`: rows and their weights, both (ℓ, taps).

    The tail below the core stretches, so that ℓ = 0 stays put. All the rest moves rigidly: a
    filter leaves ripples there, whose period does not change with the input.
    """
    ell, below = np.arange(length), min(_CORE, min(node, target) // 2)
    stretched = ell * (node - below) / (target - below)
    source = np.minimum(np.where(ell < target - below, stretched, ell - target + node), length - 1)
    taps = np.arange(min(_TAPS, length))
    first = np.clip(source.astype(np.intp) - 1, 0, length - len(taps))
    # A mask's kernel is (2ℓ′+1)/(ℓ+ℓ′+1) times a function of ℓ − ℓ′ alone.
    scale = (source + node + 1) / (2 * node + 1) * (2 * target + 1) / (ell + target + 1)
    shares = _cubic(source - first) if length >= _TAPS else _lagrange(taps, source - first)
    return first[:, None] + taps, scale[:, None] * shares


def _cubic(at: Array) -> Array:
    """`_lagrange` for the four taps, ten times faster."""
    a, b, c, d = at, at - 1, at - 2, at - 3
    return np.stack([b * c * d / -6, a * c * d / 2, a * b * d / -2, a * b * c / 6], axis=1)


def shares_of(nodes: Array, targets: Array) -> Array:
    """Each node's share in each target, (targets, nodes)."""
    shares = np.zeros((len(targets), len(nodes)))
    for target, own in zip(targets, shares, strict=True):
        chosen = neighbours(nodes, target)
        own[chosen] = _shares(nodes[chosen], target)
    return shares


def slides(
    nodes: Array, target: int, length: int, only: int | None = None
) -> Iterator[tuple[int, Array, Array]]:
    """Each node's part in a target, or `only` one's: its index, and rows and weights (ℓ, taps)."""
    chosen = neighbours(nodes, target)
    for index, shares in zip(chosen, _shares_by_row(nodes[chosen], target, length).T, strict=True):
        if only in (None, index):
            rows, weights = _slide(length, nodes[index], target)
            yield index, rows, weights * shares[:, None]


@lru_cache(maxsize=1)
def interpolation(nodes: tuple[int, ...], targets: tuple[int, ...], length: int) -> Any:
    """A sparse matrix from (node, ℓ) to (target, ℓ), and each node's share, (targets, nodes).

    A matrix's deviations all use the same.
    """
    from scipy import sparse

    every, blocks = np.array(nodes), []
    for target in targets:
        near, *parts = zip(*slides(every, target, length), strict=True)
        chosen, (rows, weights) = np.array(near), (np.stack(part, axis=1) for part in parts)
        starts = rows[0].size * np.arange(length + 1)
        entries = weights.ravel(), (rows + length * chosen[:, None]).ravel(), starts
        blocks.append(sparse.csr_array(entries, shape=(length, len(nodes) * length)))
        blocks[-1].eliminate_zeros()
    return sparse.vstack(blocks, format="csr"), shares_of(every, np.array(targets))


def known_columns(
    kernel: Operator | None, index: int, ells: Array, boost: Array
) -> dict[int, Array]:
    """The mask's response (ells, ℓ) to one input, by output, over the `boost` (6, ℓ)."""
    blocks = kernel.blocks.items() if kernel else ()
    return {out: block.T[ells] / boost[out] for (out, input_), block in blocks if input_ == index}


def less_the_mask(
    columns: Array, index: int, power: Array, known: dict[int, Array]
) -> tuple[Array, Array]:
    """One input's columns (..., nodes, 6, ℓ) with no beam, as a remainder and a gain on `known`.

    `power` (..., nodes) is b_ℓ² at the nodes, and the gain is (..., nodes, 1).
    """
    bare = columns / np.where(power != 0, power, np.inf)[..., None, None]
    gain = gain_of(bare[..., index, :], known[index]) if known else 0 * bare[..., 0, :1]
    for output, own in known.items():
        bare[..., output, :] -= gain * own
    return bare, gain


def shift(
    nodes: Array,
    columns: Array,
    targets: Array,
    beam: Array,
    kernel: Operator | None = None,
    boost: Array | None = None,
) -> Array:
    """Cubic interpolation in 1/ℓ′ of pseudo-spectra (nodes, 6 inputs, 6, ℓ), beam taken out.

    Parameters
    ----------
    beam
        b_ℓ², (6, ℓ′).
    kernel
        The mask's K. It is known at every ℓ′, so a column is split into g K and a remainder, and
        only the gain g and the remainder are interpolated.
    boost
        A factor (6, ℓ) that belongs to the outputs, and so does not slide.
    """
    length, dtype = columns.shape[-1], columns.dtype
    filled = np.empty((len(targets), *columns.shape[1:]), dtype=dtype)
    if not len(targets):
        return filled
    matrix, shares = interpolation(tuple(nodes), tuple(targets), length)
    matrix = matrix.astype(dtype, copy=False)
    level = np.ones((6, 1), np.float32) if boost is None else boost.astype(dtype)
    for index, power in enumerate(beam):
        known = known_columns(kernel, index, nodes, level)
        bare, gain = less_the_mask(columns[:, index] / level, index, power[nodes], known)
        moved = matrix @ bare.swapaxes(1, 2).reshape(len(nodes) * length, -1).astype(dtype)
        moved = moved.reshape(len(targets), length, -1).swapaxes(1, 2)
        for output, own in known_columns(kernel, index, targets, level).items():
            moved[:, output] += (shares @ gain).astype(dtype) * own
        np.multiply(moved, power[targets, None, None].astype(dtype), out=filled[:, index])
    return filled if boost is None else filled * level


def gain_of(responses: Array, kernel: Array) -> Array:
    """The multiple (..., nodes, 1) of the kernel's columns (nodes, ℓ) nearest the responses."""
    kernel = kernel.astype(np.float64)
    size = (kernel**2).sum(axis=1, keepdims=True)
    return (responses * kernel).sum(axis=-1, keepdims=True) / np.where(size > 0, size, np.inf)

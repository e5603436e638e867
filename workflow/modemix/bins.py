"""Multipole bins, and the operator P_bℓ that averages over them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from modemix.errors import InputError
from modemix.spectra import LMIN, Array, dl_factor

Weighting: TypeAlias = Literal["uniform", "dl"]


@dataclass(frozen=True)
class Bins:
    """Half-open bins [edges[i], edges[i+1]).

    A bandpower is a weighted mean of C_ℓ: with equal weights (`uniform`), or with weights
    ∝ ℓ(ℓ+1) (`dl`), which is the mean D_ℓ divided by the bin's mean ℓ(ℓ+1)/2π.
    """

    edges: tuple[int, ...]
    weighting: Weighting = "uniform"

    def __post_init__(self) -> None:
        edges = tuple(int(edge) for edge in self.edges)
        rising = all(low < high for low, high in pairwise(edges))
        if len(edges) < 2 or not rising or edges[0] < LMIN or edges != tuple(self.edges):
            raise InputError(
                f"bins: the edges are {list(self.edges)}. "
                f"Give two or more rising whole numbers, from {LMIN} up."
            )
        if self.weighting not in ("uniform", "dl"):
            raise InputError(f"bins: the weighting is {self.weighting!r}. Use uniform or dl.")
        object.__setattr__(self, "edges", edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """Each bin's first multipole, and the one after its last."""
        return list(pairwise(self.edges))

    @property
    def centers(self) -> Array:
        """The mean multipole of each bin."""
        return np.array([(low + high - 1) / 2 for low, high in self.ranges])

    def operator(self, length: int) -> Array:
        """P_bℓ, of shape (bins, length). Each row sums to 1."""
        ell = np.arange(length)
        weight = dl_factor(ell) if self.weighting == "dl" else np.ones(length)
        rows = np.array([weight * ((low <= ell) & (ell < high)) for low, high in self.ranges])
        return rows / rows.sum(axis=1, keepdims=True)

    def average(self, cl: Array) -> Array:
        """Bandpowers of an array whose last axis is ℓ, from 0."""
        stop = self.edges[-1]
        if cl.shape[-1] < stop:
            raise InputError(
                f"bins: they reach ℓ = {stop - 1}, but the spectra end at {cl.shape[-1] - 1}. "
                "Use lower bins."
            )
        return cl[..., :stop] @ self.operator(stop).T

    def with_guards(self, stop: int) -> "Bins":
        """These bins, and one more on each side to cover every input in [2, stop)."""
        return Bins(tuple(sorted({LMIN, *self.edges, max(stop, self.edges[-1])})), self.weighting)

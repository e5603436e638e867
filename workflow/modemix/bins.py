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
    """Multipole bins, over which spectra are averaged into bandpowers.

    `len(bins)` is the number of bins.

    Attributes
    ----------
    edges
        Two or more rising whole numbers, from 2 up. Bin i holds edges[i] ≤ ℓ < edges[i+1], so
        `(8, 20, 56)` gives the two bins 8–19 and 20–55.
    weighting
        "uniform" gives every C_ℓ in a bin the same weight. "dl" weights by ℓ(ℓ+1), so that a
        bandpower is the bin's mean D_ℓ divided by its mean ℓ(ℓ+1)/2π. Either way, a bandpower
        has the units of C_ℓ.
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
        """For each bin, its first multipole and the one after its last."""
        return list(pairwise(self.edges))

    @property
    def centers(self) -> Array:
        """The unweighted mean multipole of each bin, (bins,)."""
        return np.array([(low + high - 1) / 2 for low, high in self.ranges])

    def operator(self, length: int) -> Array:
        """The binning operator P_bℓ, which turns C_ℓ into bandpowers.

        Parameters
        ----------
        length
            How many multipoles, from ℓ = 0, it acts on. Give at least the last edge.

        Returns
        -------
        ndarray
            (bins, length). Each row sums to 1.
        """
        ell = np.arange(length)
        weight = dl_factor(ell) if self.weighting == "dl" else np.ones(length)
        rows = np.array([weight * ((low <= ell) & (ell < high)) for low, high in self.ranges])
        return rows / rows.sum(axis=1, keepdims=True)

    def average(self, cl: Array) -> Array:
        """Average spectra into bandpowers.

        Parameters
        ----------
        cl
            C_ℓ, (..., ℓ from 0), reaching at least the end of the last bin.

        Returns
        -------
        ndarray
            (..., bins), in the units of `cl`.
        """
        stop = self.edges[-1]
        if cl.shape[-1] < stop:
            raise InputError(
                f"bins: they reach ℓ = {stop - 1}, but the spectra end at {cl.shape[-1] - 1}. "
                "Use lower bins."
            )
        return cl[..., :stop] @ self.operator(stop).T

    def with_guards(self, stop: int) -> "Bins":
        """Add guard bins, which hold the input multipoles below and above these bins.

        Parameters
        ----------
        stop
            One more than the highest input multipole.

        Returns
        -------
        Bins
            Bins that cover 2 ≤ ℓ < `stop`. A side with no multipoles left gets no guard bin.
        """
        return Bins(tuple(sorted({LMIN, *self.edges, max(stop, self.edges[-1])})), self.weighting)

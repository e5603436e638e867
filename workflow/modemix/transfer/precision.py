"""A matrix's error in units of one sky's scatter, and the precision that it amounts to.

Variances are (pairs of bands, skies, 6 spectra, bins), in units of that scatter squared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from modemix.sky.multipoles import Multipoles
from modemix.spectra import SPECTRA, Array, ratio_or
from modemix.transfer.columns.nested import OWN_DEVIATIONS

#: The skies whose bandpowers must be predicted.
SKIES = ("fiducial", "dust")
# A run draws its error once, and few of its bins are independent. For the limits to hold in 19
# runs of 20, a spectrum's rms and its worst bin may be expected at only these shares of them.
_OF_THE_RMS, _OF_A_BIN = 0.55, 0.45
# An interpolation is off by a share of what leaving a node out changes: a tenth where columns
# change smoothly, and most of it where they ripple faster than the nodes follow. There is no room
# for a ripple in a narrow gap, which at low multipoles may be twice as wide.
_IF_SMOOTH, _IF_RIPPLING, _NARROW, _LOW = 0.2, 0.5, 4, 35
# These hold nothing but leakage, which can change from each multipole to the next.
_ROUGH = "EB", "TB"
# That change counts as far as its square exceeds so many times its variance, which is rough.
_BEYOND_NOISE = 2
# The change at one node can be small by chance, where the nodes fall in step with a ripple. So in
# TT and EE it counts as at least this share of those nearby, scaled by this power of the widths.
_OF_NEIGHBOURS, _BY_WIDTH, _OF_GAIN = 0.5, 4, slice(0, 2)
# Columns whose ν deviations are small by chance get no more draws. So a variance counts 1 + this/ν.
_FOR_CHANCE = 1.5


def _limits(variance: Array) -> tuple[Array, Array]:
    """The squared precision that each spectrum's rms allows, and that each bin does."""
    return variance.mean(axis=-1, keepdims=True) / _OF_THE_RMS**2, variance / (2 * _OF_A_BIN) ** 2


def reached(variance: Array) -> float:
    """The finest `precision` that errors of this variance meet."""
    return float(np.sqrt(max(one.max() for one in _limits(variance))))


def urgency(variance: Array) -> Array:
    """How much each entry counts: the slope of a smooth stand-in for the largest of the limits."""
    rms, bins = (one / (reached(variance) ** 2 or 1) for one in _limits(variance))
    return rms**3 / _OF_THE_RMS**2 / variance.shape[-1] + bins**3 / (2 * _OF_A_BIN) ** 2


def _freedom(deviations: Array) -> int:
    return sum(bool(one.any()) for one in deviations[:OWN_DEVIATIONS])


def _of_columns(deviations: dict[Multipoles, Array]) -> dict[Multipoles, Array]:
    columns = {
        one: (own**2).sum(axis=0) * (1 + _FOR_CHANCE / max(1, _freedom(own)))
        for one, own in deviations.items()
    }
    # Columns that share thin samples err together, and each takes its part of that.
    for turn in range(OWN_DEVIATIONS, max(map(len, deviations.values()))):
        parts = {one: own[turn] for one, own in deviations.items() if turn < len(own)}
        each = np.array([*parts.values()])
        together, apart = each.sum(axis=0) ** 2, (each**2).sum(axis=0)
        for one, part in parts.items():
            columns[one] += part**2 * np.maximum(ratio_or(1, together, apart) - 1, 0)
    return columns


def _share_of_gap(low: int, high: int, nodes: Sequence[int]) -> Array:
    """Its variance over that of leaving out a node beside it, times the width that this opens."""
    is_smooth = (high - low <= _NARROW * (1 + (high <= _LOW))) & ~np.isin(SPECTRA, _ROUGH)[:, None]
    # The outer nodes cannot be left out, so one node speaks for their gaps alone.
    voices = 1 + (low == nodes[0] or high == nodes[-1])
    return np.where(is_smooth, _IF_SMOOTH, _IF_RIPPLING) ** 2 * (high - low - 1) * voices


def _excesses(left_out: dict[int, Array], nodes: Sequence[int]) -> dict[int, tuple[Array, Array]]:
    """The square of each change beyond its noise: by itself, and as its neighbours suggest."""
    squares = {ell: (one[0] ** 2, (one[1:] ** 2).sum(axis=0)) for ell, one in left_out.items()}
    own = {ell: np.maximum(a - _BEYOND_NOISE * b, 0) for ell, (a, b) in squares.items()}
    widths = dict(zip(nodes[1:], np.subtract(nodes[2:], nodes[:-2]), strict=False))
    found = {}
    for ell, excess in own.items():
        place, pooled = nodes.index(ell), excess.copy()
        near = [one for one in nodes[max(place - 2, 0) : place + 3] if one in own and one > _LOW]
        if ell in near:
            each = [
                own[one].sum(axis=-1) * (widths[ell] / widths[one]) ** _BY_WIDTH for one in near
            ]
            lacking = np.maximum(_OF_NEIGHBOURS * np.mean(each, axis=0) - excess.sum(axis=-1), 0)
            shape = np.add(*squares[ell])
            more = shape * ratio_or(0, lacking, shape.sum(axis=-1))[..., None]
            pooled[..., _OF_GAIN, :] += more[..., _OF_GAIN, :]
        found[ell] = excess, pooled
    return found


@dataclass(frozen=True)
class Variances:
    columns: dict[Multipoles, Array]  #: from the Monte Carlo error of each
    gaps: dict[tuple[int, int], Array]  #: from interpolating between two nodes
    scatter: Array  #: their unit, σ, in the bandpowers' own

    @classmethod
    def of(
        cls,
        deviations: dict[Multipoles, Array],
        left_out: dict[int, Array],
        nodes: Sequence[int],
        scatter: Array,
    ) -> "Variances":
        """From the bandpowers' deviations that each column causes, along a new first axis.

        `left_out` has the change that leaving out an inner node makes, and then its deviations.
        """
        columns = _of_columns(deviations)
        gaps = dict.fromkeys(pairwise(nodes), 0 * next(iter(columns.values())))
        for ell, (excess, pooled) in _excesses(left_out, nodes).items():
            # In a node of very few deviations, it is more likely noise that those have missed.
            own, place = Multipoles(ell, ell + 1), nodes.index(ell)
            doubt = (_freedom(deviations[own]) or np.inf) ** -2
            columns[own] += doubt * excess / 2
            below, above = nodes[place - 1], nodes[place + 1]
            for gap in ((below, ell), (ell, above)):
                share = _share_of_gap(*gap, nodes) / (above - below) * (1 - doubt / 2)
                gaps[gap] = gaps[gap] + share * pooled
        return cls(columns, gaps, scatter)

    @property
    def interpolation(self) -> Array:
        return np.asarray(sum(self.gaps.values()))

    @property
    def total(self) -> Array:
        return sum(self.columns.values()) + self.interpolation

    def by_pair(self) -> list[dict[str, Any]]:
        """The whole error, the interpolation's part and σ, by sky and spectrum, as plain lists."""

        def named(values: Array) -> dict[str, Any]:
            return {
                sky: dict(zip(SPECTRA, own, strict=True))
                for sky, own in zip(SKIES, values.tolist(), strict=True)
            }

        errors = np.sqrt([self.total, self.interpolation]).round(5)
        return [
            {"error": named(whole), "interpolation": named(part), "scatter": named(unit)}
            for whole, part, unit in zip(*errors, self.scatter, strict=True)
        ]

"""The correction of a stand-in's matrices, from a few draws through it and the real pipeline.

In each output bin, the change Y→Y is the real pipeline's response of Y to itself over the
stand-in's, less 1. All rows of Y are scaled by that gain. What is then left of the difference in
a block X→Y, over the stand-in's X→X, is the change X→Y: that multiple of the rows X→X is added.
The result is right for the draws' own spectrum, and for any spectrum if only a gain was wrong.
Draws of several spectra each give such a change. `Slopes` add what each differs from their mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from modemix.bins import Bins
from modemix.spectra import MODE_PAIRS, Array
from modemix.transfer.columns.average import Average, Estimate
from modemix.transfer.definition import Definition
from modemix.transfer.reference.slopes import Slopes
from modemix.transfer.uncertainty import Uncertainty

# Below this share of √(XX · YY), the draws' X and Y are taken to be unrelated, so that they do not
# measure the response to XY.
_RELATED = 0.5


def own_response(bandpowers: Array) -> Array:
    """From (..., 6 inputs, 6 outputs, bins) to each input's own output, (..., 6, bins)."""
    return np.einsum("...ssb->...sb", bandpowers)


def change_of(real: Array, stand_in: Array) -> Array:
    """(6 inputs, 6 outputs, bins), from both pipelines' mean bandpowers in that shape."""
    own = own_response(stand_in)
    gain = np.divide(own_response(real), own, out=np.ones(own.shape), where=own != 0)
    unrelated = [
        s
        for s, (x, y) in enumerate(MODE_PAIRS)
        if np.abs(own[s]).sum() < _RELATED * np.sqrt(np.abs(own[x] * own[y])).sum()
    ]
    for s in unrelated:
        gain[s] = np.sqrt(np.maximum(gain[list(MODE_PAIRS[s])].prod(axis=0), 0))
    left, own = real - gain * stand_in, own[:, None]
    change = np.divide(left, own, out=np.zeros(real.shape), where=own != 0)
    change[unrelated] = 0
    change[range(6), range(6)] = gain - 1
    return change


def added(change: Array, response: Array) -> Array:
    """What a `change` adds to the stand-in's `response`. Both are (..., 6 inputs, 6 outputs, n)."""
    between = change * (1 - np.eye(6, dtype=change.dtype)[..., None])
    scaled = own_response(change)[..., None, :, :] * response
    return scaled + between * own_response(response)[..., None, :]


@dataclass(frozen=True, eq=False)
class ReferenceCorrection:
    """`change` is (6 inputs, 6 outputs, bins), with deviations that the `slopes` share."""

    bins: Bins
    change: Estimate
    slopes: Slopes | None = None

    @classmethod
    def measured(cls, real: Array, stand_in: Array, bins: Bins) -> "ReferenceCorrection":
        """From each draw's bandpowers, (draws, 6 inputs, 6 outputs, bins)."""
        average = Average()
        for draw, both in enumerate(zip(real, stand_in, strict=True)):
            average.add(draw, 0, 1, np.array(both))
        found = average.result()
        change, step = change_of(*found.mean), 1e-3
        deviations = [
            (change_of(*(found.mean + step * one.astype(np.float64))) - change) / step
            for one in found.deviations
        ]
        return cls(bins, Estimate(change, np.array(deviations)))

    @classmethod
    def of_several(
        cls, each: Sequence["ReferenceCorrection"], skies: Array, rows: Array
    ) -> "ReferenceCorrection":
        """From the correction for each of some `skies`, whose `bin_shapes` are (skies, 6, ℓ′).

        `rows` are those of the stand-in's ℓ-by-ℓ matrix in the bins, (6, bins, 6, ℓ′).
        """
        means = np.array([one.change.mean for one in each])
        alone = np.eye(len(each))[..., None, None, None]
        deviations = [
            only * one
            for only, own in zip(alone, each, strict=True)
            for one in own.change.deviations
        ]
        changes = Estimate(means, np.array(deviations))
        responses = np.einsum("ybxl,kxl->kxyb", rows, skies)
        wanted = changes.changed(lambda one: added(one - one.mean(axis=0), responses))
        slopes = Slopes.fitted(np.einsum("sbsl->sbl", rows), skies, wanted)
        common = changes.changed(lambda one: one.mean(axis=0))
        more = len(slopes.amounts.deviations) - len(deviations)
        padded = np.pad(common.deviations, [(0, more), (0, 0), (0, 0), (0, 0)])
        return cls(each[0].bins, Estimate(common.mean, padded), slopes)

    def of_function(self, own: Array, total: Array, inputs: Array) -> "ReferenceCorrection":
        """For F_ℓ, in which all that leaks into TT, EE and BB counts as their own.

        `own` and `total` are the stand-in's bandpowers (6, bins) for F_ℓ's fiducial: of each
        spectrum from itself, and from all six. `inputs` is that fiducial on the `slopes`' columns.
        """

        def folded(change: Array, sloped: Array | None) -> Array:
            diagonal = own_response(change).copy()
            leaked = (np.einsum("xyb,xb->yb", change, own) - diagonal * own)[:3]
            leaked += 0 if sloped is None else np.tensordot(sloped[:3], inputs, 2)
            diagonal[:3] += np.divide(leaked, total[:3], out=0 * leaked, where=total[:3] != 0)
            return np.eye(6)[..., None] * diagonal

        mean, *deviations = (folded(*one) for one in self._each())
        return ReferenceCorrection(self.bins, Estimate(mean, np.array(deviations)))

    def _each(self) -> Iterator[tuple[Array, Array | None]]:
        """The change and the rows that the slopes add: their means, and then each deviation."""
        changes, slopes = (self.change.mean, *self.change.deviations), self.slopes
        amounts = (slopes.amounts.mean, *slopes.amounts.deviations) if slopes else changes
        for change, own in zip(changes, amounts, strict=True):
            yield change, slopes.rows(own) if slopes else None

    def bin_of(self, ell: Array) -> Array:
        """The bin whose change serves for each multipole: its own, or the nearest."""
        return np.searchsorted(self.bins.edges[1:-1], ell, side="right")

    def _added(self, change: Array, sloped: Array | None, values: Array, ell: Array) -> Array:
        by_row = change[..., self.bin_of(ell)].astype(values.dtype)
        more = added(by_row, values.transpose(3, 2, 0, 1)).transpose(2, 3, 1, 0)
        return more if sloped is None else more + sloped[:, self.bin_of(ell)].astype(values.dtype)

    def scaled(self, values: Array, ell: Array) -> Array:
        """As `values`, with no slopes: for a deviation, or for aliased columns."""
        return values + self._added(self.change.mean, None, values, ell)

    def values(self, values: Array, ell: Array) -> Array:
        """A matrix (6, rows, 6, columns), corrected. `ell` is the multipole of each row."""
        return values + self._added(*next(self._each()), values, ell)

    def uncertainty(self, values: Array, errors: Uncertainty, ell: Array) -> Uncertainty:
        """The stand-in's deviations, corrected, and then those of the correction."""

        def deviations() -> Iterator[Array]:
            yield from (self.scaled(one, ell) for one in errors.deviations())
            single = values.astype(np.float32)
            yield from (self._added(*one, single, ell) for one in islice(self._each(), 1, None))

        return Uncertainty.from_each(deviations)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The definition of a matrix that is another's, corrected."""

    stand_in: Definition
    correction: ReferenceCorrection
    ell: Array  #: of each row

    @cached_property
    def _uncorrected(self) -> Array:
        return self.stand_in.values()

    def values(self) -> Array:
        return self.correction.values(self._uncorrected, self.ell)

    def uncertainty(self) -> Uncertainty:
        return self.correction.uncertainty(self._uncorrected, self.stand_in.uncertainty(), self.ell)

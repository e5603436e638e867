"""The part of a matrix that takes in power from above its inputs, in a few wide columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from modemix.bins import Bins
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import Array, Spectra, pair_products
from modemix.transfer.columns.average import Estimate
from modemix.transfer.uncertainty import Uncertainty, propagate


@dataclass(frozen=True, eq=False)
class Aliased:
    """What a matrix's rows get from the power that pixels fold down, with `aliasing: true`.

    Attributes
    ----------
    values
        The response to the mean C_ℓ in each wide column, dimensionless, (6, rows, 6, columns).
    uncertainty
        The Monte Carlo errors of `values`.
    weights
        What takes those means, (columns, ℓ from 0). Each row adds up to 1.
    """

    values: Array
    uncertainty: Uncertainty
    weights: Array

    @classmethod
    def measured(
        cls,
        columns: Estimate,
        outputs: Callable[[Array], Array],
        ranges: Sequence[tuple[int, int]],
        fiducial: Spectra,
        reach: Array,
    ) -> "Aliased":
        """From the pseudo-spectra (columns, 6 inputs, 6, ℓ) of skies of the fiducial's shape.

        `outputs` turns those into rows. `reach` (ℓ from 0) weights the multipoles of a column.
        """
        ell = np.arange(ranges[-1][1])
        weights = np.array([reach * (low <= ell) * (ell < high) for low, high in ranges])
        weights /= weights.sum(axis=1, keepdims=True)
        inputs = pair_products(mode_amplitudes(fiducial)) @ weights.T
        values, errors = propagate(lambda one: outputs(one).transpose(2, 3, 1, 0) / inputs, columns)
        return cls(values, errors, weights)

    def apply(self, cl: Spectra) -> Array:
        """(6, rows), for C_ℓ as long as the `weights`."""
        return np.tensordot(self.values, cl @ self.weights.T, 2)

    def deviations(self, cl: Spectra) -> Array:
        """Those of `apply`, (deviations, 6, rows)."""
        return self.uncertainty.through(lambda one: np.tensordot(one, cl @ self.weights.T, 2))

    def changed(self, linear: Callable[[Array], Array]) -> "Aliased":
        """With a linear function applied to its `values` and to their errors."""
        errors = Uncertainty.from_deviations(self.uncertainty.through(linear))
        return replace(self, values=linear(self.values), uncertainty=errors)


def with_own_blocks_apart(
    columns: Estimate, ranges: Sequence[tuple[int, int]], bins: Bins
) -> tuple[Estimate, list[tuple[int, int]]]:
    """With the first column's response of each spectrum to itself as a column for each bin.

    That column lies within the inputs. What the pixels' shapes do to a spectrum itself stays near
    its own multipole, so one wide column would misplace it for any sky but the fiducial.
    """
    edges = [ranges[0][0], *(edge for edge in bins.edges if edge > ranges[0][0])]
    places = np.searchsorted(edges[1:-1], np.arange(columns.mean.shape[-1]), side="right")
    own = np.eye(6)[..., None]
    cuts = own * (places == np.arange(len(edges) - 1)[:, None])[:, None, None]
    apart = columns.changed(
        lambda one: np.concatenate([cuts * one[0], [(1 - own) * one[0]], one[1:]])
    )
    return apart, [*pairwise(edges), *ranges]

"""What tells X₁Y₂ from Y₁X₂ between two bands, in a matrix that has both orders."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from modemix.bins import Bins
from modemix.spectra import SPECTRA, Array

#: The nine spectra between two bands. The first letter is the first band's.
ORDERED = (*SPECTRA, "ET", "BE", "BT")
#: From the six spectra and the three asymmetries to those nine.
TO_ORDERED = np.block([[np.eye(6), np.eye(6, 3, -3)], [np.eye(3, 6, 3), -np.eye(3)]])


@dataclass(frozen=True, eq=False)
class Asymmetric:
    """The blocks of a matrix that have an asymmetry (X₁Y₂ − Y₁X₂)/2 of TE, EB or TB on one side.

    Attributes
    ----------
    bins
        The `Bins` of their rows.
    rows
        The response of the asymmetries to the six spectra and then to the three asymmetries,
        dimensionless, (3, bins, 9, ℓ′ from 0).
    columns
        The response of the six spectra to the asymmetries, dimensionless, (6, bins, 3, ℓ′ from 0).
    deviations
        Of the asymmetries that the fiducial gives, in μK², (n, 3, bins). Their squares add up to
        the Monte Carlo variance.
    """

    bins: Bins
    rows: Array
    columns: Array
    deviations: Array

    def masked(self, keep: Array) -> Self:
        """With no block where `keep` (6 outputs, 1, 6 inputs, 1) is false."""
        rows = self.rows * np.concatenate([keep[3:], keep[3:, :, 3:]], axis=2)
        return type(self)(self.bins, rows, self.columns * keep[:, :, 3:], self.deviations)


def in_order(symmetric: Array, rows: Array, columns: Array) -> Array:
    """(9, bins, 9, ℓ′) in the order of `ORDERED`, from the six spectra's blocks and the others."""
    whole = np.concatenate([np.concatenate([symmetric, columns], axis=2), rows])
    return np.einsum(
        "os,sbtl,ti->obil", TO_ORDERED, whole, np.linalg.inv(TO_ORDERED), optimize=True
    )

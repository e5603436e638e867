"""The plain pseudo-spectrum as an estimator."""

from pathlib import Path
from typing import Literal

from modemix.estimate.interface import EstimatorKind, MaskedEstimator
from modemix.estimate.linear import Anafast
from modemix.grids import Grid
from modemix.spectra import Array


class AnafastKind(EstimatorKind):
    """The plain spectra of the masked map, with no correction for the sky fraction."""

    kind: Literal["anafast"]

    def for_mask(
        self, weights: Array, lmax: int, scratch: Path, grid: Grid | None = None
    ) -> MaskedEstimator:
        return MaskedEstimator(Anafast(), weights, lmax, grid=grid)

"""All that a report is drawn from, and the findings that its text and figures share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from modemix.bandpowers.result import Bandpowers
from modemix.bins import Bins
from modemix.errors import InputError
from modemix.spectra import Spectra
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.reference.trust import Comparison
from modemix.transfer.solve import Solution

# The paper starts BiCGSTAB from the true spectrum with this much noise.
GUESS_NOISE = 0.05


@dataclass(frozen=True)
class Results:
    pair: str  #: the bands that the figures show
    bins: Bins
    matrices: dict[str, TransferMatrix]  #: of that pair, by kind
    theories: dict[str, Spectra]
    validation: dict[str, Any] | None
    bandpowers: Bandpowers | None
    warnings: list[str]
    simulated_flight: bool
    reference: Comparison | None = None  #: of that pair
    assumptions: Sequence[str] = ()  #: that were made in reading the files

    @property
    def fine(self) -> TransferMatrix | None:
        """The best ℓ-by-ℓ matrix."""
        return self.matrices.get("full") or self.matrices.get("interp")

    @property
    def precision(self) -> dict[str, Any] | None:
        """What a run with `precision` or `max_maps` has reached."""
        return next(iter(self.matrices.values())).info.get("precision")

    @property
    def tests(self) -> dict[str, dict[str, Any]]:
        """The validation of the figures' pair, by test spectrum."""
        tests = self.validation["tests"] if self.validation else {}
        return {name: pairs[self.pair] for name, pairs in tests.items()}

    @cached_property
    def solves(self) -> dict[str, dict[str, Solution | str]]:
        """The paper's round trip for EE: solve J x = J C. A failure stands as its message."""
        matrix = self.matrices.get("interp") or self.fine
        if matrix is None:
            return {}
        matrix = matrix.in_band
        found: dict[str, dict[str, Solution | str]] = {name: {} for name in self.theories}
        for name, cl in self.theories.items():
            ee = matrix.inputs(cl) * np.eye(6)[1, :, None]
            guess = ee * np.random.default_rng(0).uniform(
                1 - GUESS_NOISE, 1 + GUESS_NOISE, ee.shape
            )
            for method, start in (("tsvd", None), ("bicgstab", guess)):
                try:
                    found[name][method] = matrix.solution(
                        matrix.apply(ee), method, spectra="EE", guess=start
                    )
                except InputError as error:
                    found[name][method] = str(error)
        return found

"""The transfer matrix: from true spectra to the mean spectra that a pipeline gives."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.spectra import Array, Spectra, as_spectra, spectrum_index
from modemix.transfer.solve import Solution, solve
from modemix.transfer.uncertainty import Uncertainty


@dataclass(frozen=True)
class TransferFunction:
    """The one-dimensional transfer function, as arrays (6, ℓ from 0)."""

    total: Array  #: F_ℓ = f_ℓ b_ℓ²
    beam: Array  #: b_ℓ², with the pixel window
    gain: Array  #: the fiducial's ratio of output to input power, which a direct solve divides by
    gain_error: Array

    @property
    def filter(self) -> Array:
        """f_ℓ."""
        return np.divide(self.total, self.beam, out=np.zeros_like(self.total), where=self.beam != 0)


@dataclass(frozen=True, eq=False, repr=False)
class TransferMatrix:
    """J, with rows for outputs and columns for inputs, in the order TT, EE, BB, TE, EB, TB.

    Attributes
    ----------
    kind
        "binned", "interp", "full" or "function".
    values
        (6, len(ell_out), 6, len(ell_in)). By multipole, both axes start at ℓ = 0, and the
        columns of ℓ = 0 and 1 are zero.
    fiducial
        (6, ℓ from 0): the spectra that shaped the bins or F_ℓ, and that stand in the guard bins.
    bins, input_bins
        Only for a binned matrix. The input bins include the guards.
    nodes
        The input multipoles that were simulated, for "interp" and "full".
    info
        What it was made from: bands, config, accuracy of the interpolation, and warnings.
    """

    kind: str
    values: Array
    uncertainty: Uncertainty
    fiducial: Spectra
    bins: Bins | None = None
    input_bins: Bins | None = None
    nodes: tuple[int, ...] = ()
    function: TransferFunction | None = None
    info: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<TransferMatrix {self.kind}: 6×{len(self.ell_out)} by 6×{len(self.ell_in)}>"

    @property
    def ell_out(self) -> Array:
        """The rows' multipoles, or bin centres."""
        return self.bins.centers if self.bins else np.arange(self.values.shape[1])

    @property
    def ell_in(self) -> Array:
        """The columns' multipoles, or bin centres with the guard bins'."""
        return self.input_bins.centers if self.input_bins else np.arange(self.values.shape[3])

    @property
    def cautions(self) -> list[str]:
        """What a user of this matrix should know: that it is a preview, or a run's warnings."""
        return [*filter(None, [self.info.get("preview")]), *self.info.get("warnings", ())]

    @property
    def input_length(self) -> int:
        """How many multipoles, from ℓ = 0, a theory must have."""
        return self.input_bins.edges[-1] if self.input_bins else self.values.shape[3]

    def block(self, *, input: str, output: str) -> Array:
        """The response of one spectrum to another: (len(ell_out), len(ell_in))."""
        return self.values[spectrum_index(output), :, spectrum_index(input)].copy()

    def error(self, *, input: str, output: str) -> Array:
        """The Monte Carlo error of each element of `block`."""
        sigma = self.uncertainty.sigma[spectrum_index(output), :, spectrum_index(input)]
        return sigma.astype(np.float64)

    def inputs(self, cl: Any) -> Array:
        """What the columns multiply, (6, len(ell_in)), for unbinned C_ℓ from ℓ = 0."""
        cl = as_spectra(cl, self.input_length, "theory")
        return self.input_bins.average(cl) if self.input_bins else cl

    def apply(self, cl: Any) -> Array:
        """The mean observed spectra, (6, len(ell_out)), for unbinned C_ℓ (6, ℓ from 0)."""
        return np.tensordot(self.values, self.inputs(cl), 2)

    def apply_error(self, cl: Any, *, bins: Bins | None = None) -> Array:
        """The Monte Carlo error of `apply`, or of its bandpowers in `bins`."""
        x = self.inputs(cl).astype(np.float32)
        deviations = self.uncertainty.through(lambda matrix: np.tensordot(matrix, x, 2))
        return np.sqrt((self.bandpowers(deviations, bins) ** 2).sum(axis=0))

    def bandpowers(self, observed: Array, bins: Bins | None) -> Array:
        """Outputs of this matrix averaged in `bins`. A binned matrix's stay as they are."""
        return observed if self.bins or bins is None else bins.average(observed)

    def solve(self, observed: Any, method: str | None = None, **options: Any) -> Array:
        """The true spectra behind `observed`: (6, bins) if binned, and else (6, ℓ from 0).

        `solution` takes the same arguments, and returns errors and diagnostics too.
        """
        return self.solution(observed, method, **options).cl

    def solution(self, observed: Any, method: str | None = None, **options: Any) -> Solution:
        """Solve J x = `observed`; `modemix.transfer.solve.solve` describes the options."""
        return solve(self, observed, method, **options)

    def without_temperature_leakage(self) -> "TransferMatrix":
        """The matrix for maps whose T→P leakage was subtracted: T then reaches no Q or U."""
        # By output and input. An output with one T can hold an input with at most one.
        temperatures = np.array([2, 0, 0, 1, 0, 1])
        keep = (temperatures[:, None] >= temperatures)[:, None, :, None]
        errors = Uncertainty(self.uncertainty.sigma * keep, self.uncertainty.shapes)
        return replace(self, values=self.values * keep, uncertainty=errors)

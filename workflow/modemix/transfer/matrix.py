"""The transfer matrix: from true spectra to the mean spectra that a pipeline gives."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.errors import InputError
from modemix.spectra import LMIN, SPECTRA, Array, Spectra, as_spectra, spectrum_index
from modemix.transfer.aliased import Aliased
from modemix.transfer.asymmetric import Asymmetric, in_order
from modemix.transfer.definition import Definition
from modemix.transfer.reference.difference import Corrected
from modemix.transfer.solve import Solution, less, solve
from modemix.transfer.uncertainty import DeferredUncertainty, Uncertainty

#: What the paper calls each kind.
NAMES = {"function": "F_ℓ", "binned": "J_bb′", "interp": "J^interp", "full": "J_ℓℓ′"}


@dataclass(frozen=True)
class TransferFunction:
    """The one-dimensional transfer function F_ℓ, as held by a matrix of kind "function".

    Every array is dimensionless and (6, ℓ from 0), in the order TT, EE, BB, TE, EB, TB.

    Attributes
    ----------
    total
        F_ℓ = f_ℓ b_ℓ²: the effect of the filter and the beam together, without the mask's.
    beam
        b_ℓ², including the pixel window.
    gain
        The ratio of observed to true power for the fiducial, including the effect of the mask
        and the estimator. A direct solve divides by it. If the matrix's rows are bandpowers, it
        is their ratio, (6, bins).
    gain_error
        The Monte Carlo error of `gain`.
    """

    total: Array
    beam: Array
    gain: Array
    gain_error: Array

    @property
    def filter(self) -> Array:
        """The filter's own part, f_ℓ = F_ℓ / b_ℓ², (6, ℓ from 0). Zero where the beam is zero."""
        return np.divide(self.total, self.beam, out=np.zeros_like(self.total), where=self.beam != 0)


@dataclass(frozen=True, eq=False)
class MaskCoupling:
    """What the mask alone does in a matrix whose rows are MASTER's decoupled bandpowers.

    Attributes
    ----------
    binned
        The coupling that the estimator inverts, (6, bins, 6, bins). It turns decoupled bandpowers
        back into the binned pseudo-spectra.
    unfiltered
        The matrix of the same beam, mask and estimator with no filter, (6, bins, 6, ℓ from 0).
    """

    binned: Array
    unfiltered: Array


@dataclass(frozen=True, eq=False, repr=False)
class TransferMatrix:
    """The transfer matrix J, which turns true spectra into the mean spectra of a pipeline.

    Get one from `measure`, `read_matrix` or `bin_matrix`. Rows are outputs (observed spectra)
    and columns are inputs (true spectra), each in the order TT, EE, BB, TE, EB, TB.

    Attributes
    ----------
    kind
        "binned" (J_bb′), "interp" (J^interp), "full" (J_ℓℓ′) or "function" (the mask's coupling
        times F_ℓ).
    values
        J itself, dimensionless, (6, len(ell_out), 6, len(ell_in)). An axis that is not in bins
        starts at ℓ = 0, and the columns of ℓ = 0 and 1 are zero.
    uncertainty
        The Monte Carlo errors of `values`. Read them with `error` and `apply_error`.
    fiducial
        C_ℓ in μK², (6, ℓ from 0): the model that J_bb′ and F_ℓ were measured with. A solve takes
        the power in the guard bins from it.
    bins, input_bins
        The `Bins` of the rows and of the columns, or None where those are multipoles. A binned
        matrix has both, and its input bins include the guard bins, which hold the multipoles below
        and above `bins`. With the `master` estimator the rows of every kind are bandpowers, so the
        other kinds have `bins` and no `input_bins`.
    nodes
        The input multipoles that were simulated, for "interp" and "full".
    function
        The `TransferFunction` of a matrix of kind "function", and None for other kinds.
    info
        How the matrix was made: its bands, config, interpolation errors and warnings.
    definition
        What a compact file holds in place of `values` and their errors, such as the simulated
        columns. None unless this is an "interp" or "function" matrix, as it was built or as
        it was read from such a file.
    coupling
        The `MaskCoupling` of an "interp" or "full" matrix of the `master` estimator, or None.
    aliased
        With `aliasing: true`, the response to the multipoles above `ell_in`, and otherwise None.
        `apply` adds it, and a solve subtracts it, assuming the fiducial.
    asymmetric
        With `both_orders`, what `ordered_rows` needs of the finest matrix between two bands, and
        otherwise None. All else is of the mean of the two orders.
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
    definition: Definition | Corrected | None = None
    coupling: MaskCoupling | None = None
    aliased: Aliased | None = None
    asymmetric: Asymmetric | None = None

    def __repr__(self) -> str:
        return f"<TransferMatrix {self.kind}: 6×{len(self.ell_out)} by 6×{len(self.ell_in)}>"

    @property
    def ell_out(self) -> Array:
        """The multipole of each row, from 0. If the rows are bandpowers, the bins' centres."""
        return self.bins.centers if self.bins else np.arange(self.values.shape[1])

    @property
    def ell_in(self) -> Array:
        """The multipole of each column, from 0. If binned, the centres of `input_bins`."""
        return self.input_bins.centers if self.input_bins else np.arange(self.values.shape[3])

    @property
    def cautions(self) -> list[str]:
        """The warnings of the run that made this matrix, and a note if it is only a preview."""
        return [*filter(None, [self.info.get("preview")]), *self.info.get("warnings", ())]

    @property
    def is_decoupled(self) -> bool:
        """Whether its rows are MASTER's bandpowers, which no average of spectra over ℓ gives."""
        return bool(self.info.get("decoupled") or (self.bins and not self.input_bins))

    @property
    def input_length(self) -> int:
        """How many multipoles, counted from ℓ = 0, a theory must have for `apply`."""
        if self.aliased:
            return self.aliased.weights.shape[1]
        return self.input_bins.edges[-1] if self.input_bins else self.values.shape[3]

    @property
    def in_band(self) -> "TransferMatrix":
        """The same matrix without its `aliased` part."""
        if not self.aliased:
            return self
        plain = replace(self, aliased=None)
        return replace(plain, fiducial=self.fiducial[:, : plain.input_length])

    def block(self, *, input: str, output: str) -> Array:
        """The response of one observed spectrum to one true spectrum, such as EE→BB.

        Parameters
        ----------
        input
            The true spectrum: "TT", "EE", "BB", "TE", "EB" or "TB".
        output
            The observed spectrum, named likewise.

        Returns
        -------
        ndarray
            A copy of the block, dimensionless, (len(ell_out), len(ell_in)).
        """
        return self.values[spectrum_index(output), :, spectrum_index(input)].copy()

    def error(self, *, input: str, output: str) -> Array:
        """The Monte Carlo error of each element of a `block`.

        The elements of a column are strongly correlated, so do not add their errors in
        quadrature. `apply_error` takes the correlations into account.

        Parameters
        ----------
        input, output
            The names of the true and the observed spectrum, as for `block`.

        Returns
        -------
        ndarray
            One standard deviation, dimensionless, (len(ell_out), len(ell_in)). NaN if the
            matrix was measured from a single sky.
        """
        sigma = self.uncertainty.sigma[spectrum_index(output), :, spectrum_index(input)]
        return sigma.astype(np.float64)

    def inputs(self, cl: Any) -> Array:
        """Put a theory on the matrix's input axis: cut to length, and binned if the matrix is.

        Parameters
        ----------
        cl
            Unbinned C_ℓ in μK², (6, ℓ from 0), with at least `input_length` multipoles.

        Returns
        -------
        ndarray
            What the columns multiply, in μK², (6, len(ell_in)).
        """
        cl = as_spectra(cl, self.in_band.input_length, "theory")
        return self.input_bins.average(cl) if self.input_bins else cl

    def apply(self, cl: Any) -> Array:
        """Predict the mean spectra that the pipeline gives for a true sky.

        Parameters
        ----------
        cl
            The true C_ℓ in μK², (6, ℓ from 0), with no beam and at least `input_length`
            multipoles. Higher ones are ignored. Give them unbinned, even to a binned matrix.

        Returns
        -------
        ndarray
            The observed C_ℓ in μK², or bandpowers if the matrix has `bins`: (6, len(ell_out)).
        """
        cl = as_spectra(cl, self.input_length, "theory")
        own = np.tensordot(self.values, self.inputs(cl), 2)
        return own + self.aliased.apply(cl) if self.aliased else own

    def apply_error(self, cl: Any, *, bins: Bins | None = None) -> Array:
        """The error of `apply` that comes from measuring J with a finite number of skies.

        Parameters
        ----------
        cl
            The true C_ℓ in μK², (6, ℓ from 0), as for `apply`.
        bins
            If given, the error is that of the prediction's bandpowers in these bins. A matrix
            whose rows are bandpowers keeps its own.

        Returns
        -------
        ndarray
            One standard deviation in μK², (6, len(ell_out)) or (6, bins).
        """
        x = self.inputs(cl).astype(np.float32)
        deviations = self.uncertainty.through(lambda matrix: np.tensordot(matrix, x, 2))
        if self.aliased:
            above = self.aliased.deviations(as_spectra(cl, self.input_length, "theory"))
            deviations = np.concatenate([deviations, above])
        return np.sqrt((self.bandpowers(deviations, bins) ** 2).sum(axis=0))

    def bandpowers(self, observed: Array, bins: Bins | None) -> Array:
        """Bin the result of `apply`, unless the matrix has binned it already.

        Parameters
        ----------
        observed
            Spectra on the matrix's output axis, (..., len(ell_out)).
        bins
            The bins to average in. With None, or if the matrix has `bins`, nothing is averaged.

        Returns
        -------
        ndarray
            (..., bins), or `observed` unchanged.
        """
        return observed if self.bins or bins is None else bins.average(observed)

    def binned_rows(self, bins: Bins) -> Array:
        """The response of bandpowers to each input: J with its rows averaged in bins.

        Parameters
        ----------
        bins
            The bins to average in. A matrix whose rows are bandpowers keeps its own.

        Returns
        -------
        ndarray
            Dimensionless, (6, bins, 6, len(ell_in)). If the inputs are multipoles and there is
            an `aliased` part, the last axis goes on to `input_length`.
        """

        def binned(values: Array) -> Array:
            return np.moveaxis(self.bandpowers(np.moveaxis(values, 1, -1), bins), -1, 1)

        if not self.aliased or self.input_bins:
            return binned(self.values)
        rows = binned(self.aliased.values) @ self.aliased.weights
        rows[..., : len(self.ell_in)] += binned(self.values)
        return rows

    def ordered_rows(self) -> Array:
        """The response of the nine bandpowers between two bands to each of their nine spectra.

        Returns
        -------
        ndarray
            Dimensionless, (9, bins, 9, ℓ′ from 0), in the config's bins. Both axes run TT, EE, BB,
            TE, EB, TB, ET, BE, BT, and the first letter is the first band's.

        Raises
        ------
        InputError
            If only the mean of the two orders was measured.
        """
        if not (own := self.asymmetric):
            raise InputError(
                "This matrix has only the mean of the two orders. Set both_orders: true, and take "
                "the full or else the interp matrix between two different bands."
            )
        return in_order(self.binned_rows(own.bins), own.rows, own.columns)

    def solve(self, observed: Any, method: str | None = None, **options: Any) -> Array:
        """Correct observed spectra: find the true spectra that J turns into them.

        J_bb′ and F_ℓ can be inverted. An ℓ-by-ℓ matrix cannot: its solve recovers only the smooth
        part of a spectrum, and returns all finer structure from `guess`, unchanged. Use
        `solution` to get errors and diagnostics as well.

        Parameters
        ----------
        observed
            C_ℓ in μK², (6, ℓ from 0), taken with the mask and estimator that J was measured with,
            and free of noise bias. The first `input_length` multipoles are used. A binned matrix
            takes either its own bandpowers, (6, bins), or C_ℓ up to the end of its last bin.
            A matrix of the `master` estimator takes only its bandpowers.
        method
            "direct" inverts the matrix, and is the default for J_bb′ and F_ℓ. "tsvd", a truncated
            singular value decomposition, is the default for the others. "bicgstab" iterates from
            the guess.
        **options
            Any of the following, by name.
        spectra
            The names of the spectra to solve for; all six by default. The others stay at the
            guess.
        guess
            Where the solve starts: spectra in μK², shaped like the result. Zero by default.
        cutoff
            For "tsvd", and the preconditioner of "bicgstab": in each block XX→XX, singular values
            are kept if they exceed this share of the largest. The default is 1e-3.
        rank
            In place of `cutoff`: how many singular values to keep in each block XX→XX.
        tolerance
            The relative residual at which "bicgstab" stops. The default is 1e-4.
        max_iterations
            The most iterations that "bicgstab" may take. The default is 100.

        Returns
        -------
        ndarray
            The true C_ℓ in μK², (6, input_length). For a binned matrix, bandpowers (6, bins),
            found on the assumption that the guard bins hold the fiducial. A direct solve with the
            F_ℓ of the `master` estimator gives bandpowers too.

        Raises
        ------
        InputError
            If a shape or an option is wrong, or the matrix is too ill-conditioned for "direct".
        ConvergenceError
            If "bicgstab" does not reach `tolerance`.
        """
        return self.solution(observed, method, **options).cl

    def solution(self, observed: Any, method: str | None = None, **options: Any) -> Solution:
        """Correct observed spectra as `solve` does, and also return errors and diagnostics.

        Parameters
        ----------
        observed
            C_ℓ in μK², (6, ℓ from 0). A matrix with `bins` takes its bandpowers, (6, bins).
        method
            "direct" (the default for J_bb′ and F_ℓ), "tsvd" (for the others) or "bicgstab".
        **options
            Any of the following, by name. `solve` says more about each.
        spectra
            The names of the spectra to solve for; all six by default.
        guess
            Where the solve starts, in μK² and shaped like the result's `cl`. Zero by default.
        cutoff, rank
            The singular values to keep in each block XX→XX: those above `cutoff` (1e-3) times
            the largest, or the first `rank`.
        tolerance, max_iterations
            The relative residual at which "bicgstab" stops (1e-4), and its most iterations (100).

        Returns
        -------
        Solution
            The true spectra as `cl`, with their `error` and the quality of the solve.
        """
        folded = self.aliased.apply(self.fiducial) if self.aliased else None
        return solve(self.in_band, less(self.in_band, observed, folded), method, **options)

    def without_temperature_leakage(self) -> "TransferMatrix":
        """The matrix for maps from which the leakage of T into Q and U has been subtracted.

        Returns
        -------
        TransferMatrix
            A copy in which the blocks that describe this leakage, such as TT→BB and TE→EE, are 0.
        """
        # By output and input. An output with one T can hold an input with at most one.
        temperatures = np.array([2, 0, 0, 1, 0, 1])
        keep = (temperatures[:, None] >= temperatures)[:, None, :, None]
        errors = DeferredUncertainty(partial(self.uncertainty.masked, keep))
        above = self.aliased and self.aliased.changed(lambda values: values * keep)
        own = replace(self, values=self.values * keep, uncertainty=errors, definition=None)
        return replace(
            own, aliased=above, asymmetric=self.asymmetric and self.asymmetric.masked(keep)
        )

    def plot(self) -> Any:
        """Draw all 36 blocks, on a colour scale that is logarithmic on both sides of zero.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it.
        """
        from modemix.drawing.blocks import draw_blocks

        rows, pair = "the bins" if self.bins else "ℓ", "x".join(self.info.get("bands", ()))
        title = f"{NAMES[self.kind]}, {pair}: ℓ′ rises to the right, and {rows} downward"
        return draw_blocks(self.values, title)

    def _repr_html_(self) -> str:
        """For a notebook: what the matrix is, and the share of each spectrum that it passes."""
        from modemix.drawing.html import summary

        edges = np.unique(np.linspace(LMIN, len(self.ell_in), 7).astype(int))
        rows, seen = self.bins or Bins(tuple(edges.tolist())), self.apply(self.fiducial)
        true, found = rows.average(self.fiducial), self.bandpowers(seen, rows)
        table = [["ℓ", *(f"{ell:g}" for ell in rows.centers)]] + [
            [name, *(f"{a / b:.3g}" if b else "" for a, b in zip(found[s], true[s], strict=True))]
            for s, name in enumerate(SPECTRA[:3])
        ]
        title = (
            f"{NAMES[self.kind]} of {' × '.join(self.info.get('bands', ()))}: 6 × "
            f"{len(self.ell_out)} outputs by 6 × {len(self.ell_in)} inputs. Observed over true "
            "power, for the fiducial:"
        )
        return summary(title, table, self.cautions)

"""From observed spectra back to true ones: direct, truncated SVD, and BiCGSTAB."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from modemix.bins import Bins
from modemix.errors import ConvergenceError, InputError
from modemix.sky.theory import mode_amplitudes
from modemix.spectra import (
    LMIN,
    MODE_PAIRS,
    SPECTRA,
    Array,
    as_spectra,
    pair_products,
    spectrum_index,
)
from modemix.transfer.uncertainty import Uncertainty

METHODS = ("direct", "tsvd", "bicgstab")
_SINGULAR = 1e8


class Solvable(Protocol):
    """What a solve needs of a `TransferMatrix`, which describes each of these."""

    @property
    def kind(self) -> str: ...
    @property
    def values(self) -> Array: ...
    @property
    def uncertainty(self) -> Uncertainty: ...
    @property
    def fiducial(self) -> Array: ...
    @property
    def bins(self) -> Bins | None: ...
    @property
    def input_bins(self) -> Bins | None: ...
    @property
    def function(self) -> Any: ...
    @property
    def ell_in(self) -> Array: ...
    @property
    def input_length(self) -> int: ...
    @property
    def is_decoupled(self) -> bool: ...
    def inputs(self, cl: Any) -> Array: ...


@dataclass(frozen=True)
class Solution:
    """The true spectra that `TransferMatrix.solution` found, and how well the solve went.

    Attributes
    ----------
    ell
        The multipoles from 0, or the bins' centres if `cl` holds bandpowers.
    cl
        The true C_ℓ or bandpowers in μK², (6, len(ell)).
    error
        Their error in μK², (6, len(ell)), from the matrix's Monte Carlo error alone. It holds
        neither noise nor sample variance.
    method
        "direct", "tsvd" or "bicgstab".
    condition
        The largest condition number of the blocks XX→XX that were solved for, before truncation.
    rank
        The number of singular values kept, summed over the spectra that were solved for.
    residual
        The relative misfit ‖J cl − observed‖ / ‖observed‖ of the spectrum that fits worst. For a
        cross-spectrum XY, the divisor is at least √(‖XX‖ ‖YY‖).
    iterations
        How many "bicgstab" took; 0 for the other methods.
    """

    ell: Array
    cl: Array
    error: Array
    method: str
    condition: float
    rank: int
    residual: float
    iterations: int = 0

    def describe(self) -> str:
        """Summarize the solve.

        Returns
        -------
        str
            One line with the method, condition number, rank, residual and iterations.
        """
        return (
            f"{self.method}: condition number {self.condition:.3g}, rank {self.rank}, "
            f"residual {self.residual:.2g}, {self.iterations} iterations"
        )


class Truncated:
    """The inverse of J (s, rows, s, columns) on each spectrum's leading singular vectors.

    One SVD of the whole matrix would mix spectra with equal singular values, and so pour what it
    cuts from TT into BB. Here each block XX→XX gives its own vectors, and the blocks between
    spectra are then inverted in full within them.
    """

    def __init__(self, system: Array, cutoff: float, rank: int | None) -> None:
        count, rows, _, columns = system.shape
        left, right, smallest, self.condition = [], [], [], 0.0
        for s in range(count):
            u, values, vt = np.linalg.svd(system[s, :, s], full_matrices=False)
            if values[0] == 0:
                raise InputError(
                    "The matrix has a block of zeros on its diagonal. Leave that "
                    "spectrum out with `spectra`."
                )
            kept = int((values > cutoff * values[0]).sum()) if rank is None else rank
            place = np.eye(count)[:, s, None]
            left.append(np.kron(place, u[:, :kept]))
            right.append(np.kron(place, vt[:kept].T))
            smallest.append(values[:kept][-1])
            self.condition = max(self.condition, values[0] / max(values[-1], 1e-300))
        self._left, self._right = np.hstack(left), np.hstack(right)
        self._smallest = np.repeat(smallest, rows)
        reduced = self._left.T @ system.reshape(count * rows, count * columns) @ self._right
        self._inverse, self.rank = np.linalg.inv(reduced), len(reduced)

    def __call__(self, observed: Array) -> Array:
        return self._right @ (self._inverse @ (self._left.T @ observed))

    def precondition(self, residual: Array) -> Array:
        """As the call, but passing on what was cut, at the gain of the last value kept."""
        return self(residual) + (residual - self._left @ (self._left.T @ residual)) / self._smallest


def solved_columns(matrix: Solvable) -> slice:
    """The columns that a solve finds: all but the guard bins, or ℓ = 0 and 1."""
    if matrix.bins and matrix.input_bins:
        first = matrix.input_bins.edges.index(matrix.bins.edges[0])
        return slice(first, first + len(matrix.bins))
    return slice(LMIN, matrix.input_length)


def _rows(matrix: Solvable, values: Any, what: str, length: int) -> Array:
    """Spectra on the matrix's own axis. For a binned one, unbinned spectra are binned."""
    if not matrix.bins:
        return as_spectra(values, length, what)
    found, stop = np.shape(values)[-1:], matrix.bins.edges[-1]
    if found == (len(matrix.bins),):
        return as_spectra(values, len(matrix.bins), what)
    if found and found[0] < stop:
        raise InputError(
            f"{what}: {found[0]} values per spectrum, but the matrix has {len(matrix.bins)} bins "
            f"with edges {list(matrix.bins.edges)}. Give those bandpowers, or C_ℓ from ℓ = 0 to "
            f"at least {stop - 1}."
        )
    return matrix.bins.average(as_spectra(values, stop, what))


def _observed(matrix: Solvable, values: Any) -> Array:
    if matrix.bins and matrix.is_decoupled and np.shape(values)[-1:] != (len(matrix.bins),):
        raise InputError(
            f"observed spectra: their shape is {np.shape(values)}, but the matrix's rows are "
            f"MASTER's bandpowers in {len(matrix.bins)} bins with edges {list(matrix.bins.edges)}. "
            "Give those, as `modemix estimate` makes them."
        )
    return _rows(matrix, values, "observed spectra", matrix.input_length)


def less(matrix: Solvable, observed: Any, known: Array | None) -> Any:
    """Observed spectra, less some power that is `known` on the matrix's rows."""
    if known is None:
        return observed
    rows = _observed(matrix, observed)
    return rows - known[:, : rows.shape[1]]


def _sizes(observed: Array) -> Array:
    """A scale for each of the six spectra. That of XY is at least √(XX · YY), as XY may be 0."""
    norms = np.linalg.norm(observed, axis=1)
    sizes = np.maximum(norms, [np.sqrt(norms[a] * norms[b]) for a, b in MODE_PAIRS])
    return np.where(sizes > 0, sizes, norms.max() or 1)


def _bicgstab(
    system: Array, target: Array, sizes: Array, inverse: Truncated, tolerance: float, most: int
) -> tuple[Array, int]:
    from scipy.sparse.linalg import LinearOperator, bicgstab

    calls = 0

    def precondition(residual: Array) -> Array:
        nonlocal calls
        calls += 1
        return inverse.precondition(residual * sizes)

    preconditioner = LinearOperator(system.shape, matvec=precondition, dtype=float)
    scaled, wanted = system / sizes[:, None], target / sizes
    x, _ = bicgstab(scaled, wanted, rtol=0, atol=tolerance, maxiter=most, M=preconditioner)
    residual, iterations = np.linalg.norm(scaled @ x - wanted), (calls + 1) // 2
    if not residual <= 1.01 * tolerance:
        raise ConvergenceError(
            f"bicgstab did not converge: the residual is {residual:.2g} after {iterations} "
            f"iterations, and the tolerance is {tolerance:g}. Noisy spectra cannot be fitted more "
            "closely than their noise: raise the tolerance, give a closer guess, or use tsvd."
        )
    return x, iterations


def _within_windows(system: Array) -> tuple[Array, Array]:
    """A square system for one with more columns than rows, and its basis (s, columns, rows).

    A spectrum can be measured only along the rows of its own block, so those are the basis.
    """
    basis = np.array([np.linalg.qr(block[:, s].T)[0] for s, block in enumerate(system)])
    return np.einsum("orsc,sck->orsk", system, basis, optimize=True), basis


def _divided_by_gain(matrix: Solvable, observed: Array, guess: Any, chosen: list[int]) -> Solution:
    """The direct solve of an F_ℓ whose rows are bandpowers."""
    assert matrix.bins
    gain, gain_error = matrix.function.gain[chosen], matrix.function.gain_error[chosen]
    cl, error = np.zeros((2, *observed.shape))
    cl[:] = 0 if guess is None else _rows(matrix, guess, "guess", matrix.input_length)
    cl[chosen] = observed[chosen] / gain
    error[chosen] = np.abs(cl[chosen] / gain) * gain_error
    # The gain is that of the fiducial's shape, within the bins and beyond them.
    shapes = pair_products(mode_amplitudes(matrix.fiducial))
    nearest = np.searchsorted(matrix.bins.edges[1:-1], matrix.ell_in, side="right")
    sky = shapes * (cl / matrix.bins.average(shapes))[:, nearest]
    misfit = np.linalg.norm(observed - np.tensordot(matrix.values, sky, 2), axis=1)
    residual = float((misfit / _sizes(observed))[chosen].max())
    return Solution(matrix.bins.centers, cl, error, "direct", _spread(gain), gain.size, residual)


def _spread(gain: Array) -> float:
    """The condition number of dividing each spectrum by its gain."""
    return float((np.abs(gain).max(axis=1) / np.abs(gain).min(axis=1)).max())


def solve(
    matrix: Solvable,
    observed: Any,
    method: str | None = None,
    *,
    spectra: Any = SPECTRA,
    guess: Any = None,
    cutoff: float = 1e-3,
    rank: int | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
) -> Solution:
    """Solve J x = `observed`. A binned matrix's guard bins are taken to hold the fiducial.

    Parameters
    ----------
    observed
        (6, len(ell_out)). A binned matrix also takes unbinned spectra from ℓ = 0.
    method
        "direct" (the default for J_bb′ and F_ℓ), "tsvd" (for the others) or "bicgstab".
    spectra
        The spectra to solve for. The others stay at the guess.
    guess
        Spectra shaped like the result; zero by default. All that the matrix cannot measure comes
        back from the guess, unchanged.
    cutoff, rank
        Singular values to keep in each block XX→XX: those above `cutoff` times the largest, or
        the first `rank`.
    tolerance, max_iterations
        For BiCGSTAB. If the relative residual stays above `tolerance`, that is a
        `ConvergenceError`.
    """
    method = str(method or ("direct" if matrix.kind in ("binned", "function") else "tsvd")).lower()
    if method not in METHODS:
        raise InputError(f"method: {method!r} is unknown. Use one of {', '.join(METHODS)}.")
    if (
        not (0 <= cutoff < 1 and tolerance > 0 and max_iterations > 0 and (rank or 1) > 0)
        or rank == 0
    ):
        raise InputError(
            "Give a cutoff in [0, 1), and a rank, tolerance and max_iterations above 0."
        )
    observed, names = (
        _observed(matrix, observed),
        [spectra] if isinstance(spectra, str) else spectra,
    )
    if not (chosen := sorted({spectrum_index(name) for name in names})):
        raise InputError(f"spectra: none is named. Give some of {', '.join(SPECTRA)}.")
    is_wide = bool(matrix.bins and not matrix.input_bins)
    if is_wide and method == "direct":
        if matrix.function:
            return _divided_by_gain(matrix, observed, guess, chosen)
        raise InputError(
            "method: the matrix has a column for each multipole but a row only for each bin, so a "
            "direct solve has no answer. Use tsvd or bicgstab, or a binned matrix."
        )
    columns, x = solved_columns(matrix), matrix.inputs(matrix.fiducial) * bool(matrix.input_bins)
    rows, result = slice(None) if matrix.bins else columns, slice(None)
    x[:, columns] = 0
    if matrix.input_bins:
        result = columns
        if guess is not None:
            x[:, columns] = _rows(matrix, guess, "guess", matrix.input_length)
    elif guess is not None:
        x[:, columns] = as_spectra(guess, matrix.input_length, "guess")[:, columns]

    def misfit() -> Array:
        return (observed[:, rows] - np.tensordot(matrix.values[:, rows], x, 2))[chosen]

    sizes, error, iterations = _sizes(observed[:, rows])[chosen], np.zeros_like(x), 0
    if method == "direct" and matrix.function:
        gain = matrix.function.gain[chosen, rows]
        x[chosen, columns] = observed[chosen, rows] / gain
        error[chosen, columns] = (
            np.abs(x[chosen, columns] / gain) * matrix.function.gain_error[chosen, rows]
        )
        condition, kept = _spread(gain), gain.size
    else:
        system = matrix.values[chosen, rows][:, :, chosen, columns]
        system, basis = _within_windows(system) if is_wide else (system, None)

        def on_columns(found: Array) -> Array:
            """(s · unknowns, n) becomes (s, columns, n)."""
            found = found.reshape(len(chosen), system.shape[3], found.shape[1])
            return found if basis is None else basis @ found

        if method == "direct" and not system.any(axis=(2, 3)).all():
            raise InputError(
                "method: the matrix has rows of zeros, so a direct solve has no answer. "
                "Use tsvd or bicgstab, or a binned matrix."
            )
        inverse = Truncated(system, *((0, None) if method == "direct" else (cutoff, rank)))
        condition, kept, target = inverse.condition, inverse.rank, misfit().ravel()
        if method == "direct" and condition > _SINGULAR:
            raise InputError(
                f"method: the matrix's condition number is {condition:.1g}, so a direct solve "
                "would give only noise. Use tsvd or bicgstab, or a binned matrix."
            )
        if method == "bicgstab":
            square, scale = system.reshape(len(target), -1), np.repeat(sizes, system.shape[1])
            step, iterations = _bicgstab(square, target, scale, inverse, tolerance, max_iterations)
        else:
            step = inverse(target)
        x[chosen, columns] += on_columns(step[:, None])[..., 0]
        shifts = matrix.uncertainty.through(lambda j: np.tensordot(j, x.astype(j.dtype), 2))
        moved = inverse(shifts[:, chosen, rows].reshape(len(shifts), len(target)).T)
        error[chosen, columns] = np.linalg.norm(on_columns(moved), axis=2)
    residual = float((np.linalg.norm(misfit(), axis=1) / sizes).max())
    return Solution(
        matrix.ell_in[result],
        x[:, result],
        error[:, result],
        method,
        condition,
        kept,
        residual,
        iterations,
    )

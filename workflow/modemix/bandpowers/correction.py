"""Corrected bandpowers from split cross-spectra, and the windows that relate them to theory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from modemix.bins import Bins
from modemix.estimate.interface import MaskedEstimator
from modemix.spectra import SPECTRA, Array
from modemix.transfer.binning import binning_error
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.solve import solved_columns

# Windows of more entries are kept in single precision, which is that of the columns behind them.
_MOST_DOUBLES = 2**24


def unmix(binned: TransferMatrix, values: Array, spectra: Sequence[str] = SPECTRA) -> Array:
    """The inverse of J_bb′ without its guards, on the first two axes (6, bins).

    Only the blocks between `spectra` are inverted, and the other spectra come back as zero.
    """
    chosen = [SPECTRA.index(name) for name in spectra]
    square = binned.values[chosen][:, :, chosen, solved_columns(binned)]
    size, found = len(chosen) * square.shape[1], np.zeros(values.shape)
    solved = np.linalg.solve(square.reshape(size, size), values[chosen].reshape(size, -1))
    found[chosen] = solved.reshape(len(chosen), *values.shape[1:])
    return found


def spectra_in(maps: Array) -> tuple[str, ...]:
    """Those that maps (..., 3) can give: without Q and U, or without I, some are missing."""
    polarized = bool(maps[..., 1:].any())
    present = {"T": bool(maps[..., 0].any()), "E": polarized, "B": polarized}
    return tuple(name for name in SPECTRA if present[name[0]] and present[name[1]])


def correct_mean(
    observed: Array,
    pairs: dict[str, tuple[str, str]],
    binned: Mapping[str, TransferMatrix],
    windows: Array,
    binning_errors: Array,
    spectra: Sequence[str],
    wanted: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Those fields of `Bandpowers` that need no noise, from `observed` ones (pairs, 6, bins).

    The `binning_errors` (pairs, 6, bins) are the fiducial's δ_b, and are subtracted. They are not
    zero, since J_bb′ cannot give TE its own shape within a bin. What is not among the `spectra`
    is taken to hold the fiducial, and comes back as NaN. So does what is not `wanted`.
    """
    solutions, offsets = [], []
    for index, matrix in enumerate(binned[pair] for pair in pairs):
        solve = partial(matrix.solution, method="direct", spectra=spectra, guess=matrix.fiducial)
        solutions.append(solve(observed[index] - binning_errors[index]))
        offsets.append(-solve(-binning_errors[index]).cl)
    kept = np.where(np.isin(SPECTRA, wanted or spectra), 1, np.nan)[:, None]
    return {
        "pairs": pairs,
        "bins": matrix.bins,
        "cl": kept * np.array([solution.cl for solution in solutions]),
        "matrix_error": kept * np.array([solution.error for solution in solutions]),
        "observed": kept * observed,
        "windows": kept[..., None, None].astype(windows.dtype) * windows,
        "offset": kept * np.array(offsets),
    }


class Correction:
    """From split maps to corrected bandpowers. `Analysis` adds their proper errors.

    Parameters
    ----------
    bands
        Their names, in the order of the maps.
    pairs
        The pairs of these bands, by name.
    matrices
        Gives a pair's J_bb′, and the ℓ-by-ℓ matrix that its windows come from.
    spectra
        Those that the maps hold.
    sky
        Each pair's fiducial C_ℓ, (pairs, 6, ℓ).
    wanted
        Those to give, if the maps hold them. All that they hold are solved for.
    """

    def __init__(
        self,
        estimator: MaskedEstimator,
        bands: Sequence[str],
        pairs: dict[str, tuple[str, str]],
        matrices: Callable[[str], tuple[TransferMatrix, TransferMatrix]],
        spectra: Sequence[str],
        sky: Array,
        wanted: Sequence[str] = SPECTRA,
    ) -> None:
        self.estimator, self.bands, self.pairs = estimator, list(bands), pairs
        self.spectra, self.sky = spectra, sky
        self.wanted = [name for name in spectra if name in wanted]
        self.binned, rows, deltas, deviations = {}, [], [], []
        for pair, cl in zip(pairs, sky, strict=True):
            binned, fine = matrices(pair)
            assert binned.bins
            self.binned[pair], self.bins = binned, binned.bins
            own = fine.binned_rows(binned.bins)
            rows.append(own.astype(np.float32) if len(pairs) * own.size > _MOST_DOUBLES else own)
            deltas.append(binning_error(fine, binned.bins, fine.fiducial))
            # A J_bb′ that was made from the other matrix has no error of its own.
            both = [binned.in_band] * ("precision" not in binned.info) + [fine]
            deviations.append([_deviations(one, cl, binned.bins) for one in both])
        #: (pairs, 6, bins, 6, ℓ′): the response of observed bandpowers to true spectra
        self.rows, self._deltas = np.array(rows), np.array(deltas)
        #: (deviations, pairs, 6, bins): the Monte Carlo errors of both matrices' predictions
        self.deviations = np.stack([np.concatenate(both) for both in deviations], axis=1)
        self._windows = self.unmixed(self.rows)

    def unmixed(self, values: Array) -> Array:
        """Each pair's J_bb′⁻¹ on `values`, (pairs, 6, bins, ...)."""
        both = zip(self.binned.values(), values, strict=True)
        found = np.empty(values.shape, values.dtype)
        for result, (matrix, own) in zip(found, both, strict=True):
            result[:] = unmix(matrix, own, self.spectra)
        return found

    def of_spectra(self, cross: Array) -> dict[str, Any]:
        """`correct_mean` for the mean of the `cross_spectra` between different splits."""
        mean = cross[~np.eye(len(cross), dtype=bool)].mean(axis=0)
        return correct_mean(
            mean, self.pairs, self.binned, self._windows, self._deltas, self.spectra, self.wanted
        )

    def cross_spectra(self, maps: Array) -> Array:
        """Bandpowers between each two splits, (splits, splits, pairs, 6, bins).

        The maps are (bands, splits, the mask's pixels, 3), in μK. Their mean is transformed by
        itself, so that single precision does not lose the noise beside a bright sky.
        """
        mean = maps.mean(axis=1, keepdims=True, dtype=np.float64)
        parts = np.concatenate([maps - mean, mean], axis=1, dtype=np.float32)
        each = parts.reshape(-1, *parts.shape[2:]).transpose(1, 2, 0)
        pseudo = self.estimator.pseudo_spectra(each[..., None])[0].astype(np.float64)
        binned = self.estimator.bandpowers(pseudo, self.bins)
        by_band, place = binned.reshape(*parts.shape[:2] * 2, len(SPECTRA), -1), self.bands.index
        found = np.stack([by_band[place(a), :, place(b)] for a, b in self.pairs.values()], axis=2)
        return found[:-1, :-1] + found[:-1, -1:] + found[-1:, :-1] + found[-1, -1]


def _deviations(matrix: TransferMatrix, cl: Array, bins: Bins) -> Array:
    """Of its bandpowers for `cl`, (deviations, 6, bins). An error that is unknown counts as 0."""
    inputs = matrix.inputs(cl).astype(np.float32)
    found = matrix.uncertainty.through(lambda values: np.tensordot(values, inputs, 2))
    if matrix.aliased:
        found = np.concatenate([found, matrix.aliased.deviations(cl)])
    return np.nan_to_num(matrix.bandpowers(found, bins))

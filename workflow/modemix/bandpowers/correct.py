"""Corrected bandpowers from split cross-spectra, and the windows that relate them to theory."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from modemix.bandpowers.covariance import mean_and_covariance
from modemix.bins import Bins
from modemix.estimate.interface import MaskedEstimator
from modemix.spectra import SPECTRA, Array, as_spectra
from modemix.transfer.binning import binning_error
from modemix.transfer.matrix import TransferMatrix
from modemix.transfer.solve import solved_columns


@dataclass(frozen=True, eq=False)
class Bandpowers:
    """Bandpowers of your data, corrected with J_bb′, and what a likelihood needs to use them.

    Get them from `read_bandpowers`. They are averages of C_ℓ, not of D_ℓ. Axes of length 6 are in
    the order TT, EE, BB, TE, EB, TB. Spectra that the data do not hold, such as EE for maps of
    temperature alone, are NaN throughout.

    Attributes
    ----------
    pairs
        The two bands of each pair, by names such as "95x150", in the order of the first axis.
    bins
        The `Bins` of the bandpowers.
    cl
        The corrected bandpowers in μK², (pairs, 6, bins).
    covariance
        The covariance of `cl.ravel()` in μK⁴, (cl.size, cl.size). It holds noise alone, and no
        sample variance of the sky.
    matrix_error
        The error of `cl` from the Monte Carlo error of J_bb′, in μK², (pairs, 6, bins).
    observed
        The mean cross-spectra between splits before the correction, in μK², (pairs, 6, bins).
    windows
        The response of each bandpower to each true C_ℓ, dimensionless, (pairs, 6, bins, 6, ℓ from
        0). The expected value of `cl` is `windows` · C_ℓ − `offset`.
    offset
        What the correction subtracted on the fiducial's word, in μK², (pairs, 6, bins): the power
        that leaks in from the guard bins, and the binning error.
    info
        How the bandpowers were made, such as the number of splits. If the observer had no splits,
        "split_bias" bounds the bias that this causes.
    """

    pairs: dict[str, tuple[str, str]]
    bins: Bins
    cl: Array
    covariance: Array
    matrix_error: Array
    observed: Array
    windows: Array
    offset: Array
    info: dict[str, Any] = field(default_factory=dict)

    @property
    def spectra(self) -> tuple[str, ...]:
        """The names of the spectra that the data hold: all six, unless I or Q and U are absent."""
        return tuple(self.info.get("spectra", SPECTRA))

    @property
    def error(self) -> Array:
        """The error of `cl` from noise alone, in μK², (pairs, 6, bins)."""
        return np.sqrt(np.diag(self.covariance)).reshape(self.cl.shape)

    def predict(self, cl: Any) -> Array:
        """The bandpowers to expect for a theory, for comparison with `cl`.

        Parameters
        ----------
        cl
            The theory's unbinned C_ℓ in μK², (6, ℓ from 0), at least as long as the last axis of
            `windows`. The same theory serves for every pair of bands.

        Returns
        -------
        ndarray
            The expected corrected bandpowers in μK², (pairs, 6, bins).
        """
        theory = as_spectra(cl, self.windows.shape[-1], "theory")
        return np.tensordot(self.windows, theory, 2) - self.offset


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


def windows_of(
    binned: TransferMatrix, fine: TransferMatrix, spectra: Sequence[str] = SPECTRA
) -> Array:
    """J_bb′⁻¹ P J_ℓℓ′, (6, bins, 6, ℓ′). The `fine` matrix is ℓ-by-ℓ."""
    assert binned.bins
    return unmix(binned, fine.binned_rows(binned.bins), spectra)


def correct(
    cross: Array,
    pairs: dict[str, tuple[str, str]],
    binned: Mapping[str, TransferMatrix],
    windows: Array,
    binning_errors: Array,
    spectra: Sequence[str] = SPECTRA,
) -> Bandpowers:
    """From bandpowers (splits, splits, pairs, 6, bins), with each pair's J_bb′ and windows.

    The `binning_errors` (pairs, 6, bins) are the fiducial's δ_b, and are subtracted. They are not
    zero, since J_bb′ cannot give TE its own shape within a bin. What is not among the `spectra`
    is taken to hold the fiducial, and comes back as NaN.
    """
    observed = mean_and_covariance(cross)[0]
    unmixed, solutions, offsets = np.empty(cross.shape), [], []
    for index, matrix in enumerate(binned[pair] for pair in pairs):
        by_split = np.moveaxis(cross[:, :, index], (0, 1), (2, 3))
        unmixed[:, :, index] = np.moveaxis(unmix(matrix, by_split, spectra), (2, 3), (0, 1))
        solve = partial(matrix.solution, method="direct", spectra=spectra, guess=matrix.fiducial)
        solutions.append(solve(observed[index] - binning_errors[index]))
        offsets.append(-solve(-binning_errors[index]).cl)
    assert matrix.bins
    mean, covariance = mean_and_covariance(unmixed)
    kept = np.broadcast_to(np.where(np.isin(SPECTRA, spectra), 1, np.nan)[:, None], mean.shape)
    return Bandpowers(
        pairs=pairs,
        bins=matrix.bins,
        cl=kept * np.array([solution.cl for solution in solutions]),
        covariance=covariance * np.outer(kept, kept),
        matrix_error=kept * np.array([solution.error for solution in solutions]),
        observed=kept * observed,
        windows=kept[..., None, None] * windows,
        offset=kept * np.array(offsets),
        info={"splits": len(cross), "spectra": list(spectra)},
    )


class Correction:
    """From split maps to corrected bandpowers.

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
    """

    def __init__(
        self,
        estimator: MaskedEstimator,
        bands: Sequence[str],
        pairs: dict[str, tuple[str, str]],
        matrices: Callable[[str], tuple[TransferMatrix, TransferMatrix]],
        spectra: Sequence[str] = SPECTRA,
    ) -> None:
        self._spectra = spectra
        self._estimator, self._bands, self._pairs = estimator, list(bands), pairs
        self._binned, windows, deltas = {}, [], []
        for pair in pairs:
            binned, fine = matrices(pair)
            assert binned.bins
            self._binned[pair], self._bins = binned, binned.bins
            windows.append(windows_of(binned, fine, spectra))
            deltas.append(binning_error(fine, binned.bins, fine.fiducial))
        self._windows, self._deltas = np.array(windows), np.array(deltas)

    def __call__(self, maps: Array) -> Bandpowers:
        """For maps (bands, splits, the mask's pixels, 3) in μK."""
        return self.of_spectra(self.cross_spectra(maps))

    def of_spectra(self, cross: Array) -> Bandpowers:
        return correct(cross, self._pairs, self._binned, self._windows, self._deltas, self._spectra)

    def cross_spectra(self, maps: Array) -> Array:
        """Bandpowers between each two splits, (splits, splits, pairs, 6, bins)."""
        each = maps.astype(np.float32).reshape(-1, *maps.shape[2:]).transpose(1, 2, 0)
        pseudo = self._estimator.pseudo_spectra(each[..., None])[0].astype(np.float64)
        binned = self._estimator.bandpowers(pseudo, self._bins)
        by_band, place = binned.reshape(*maps.shape[:2] * 2, len(SPECTRA), -1), self._bands.index
        return np.stack([by_band[place(a), :, place(b)] for a, b in self._pairs.values()], axis=2)

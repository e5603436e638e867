"""Corrected bandpowers from split cross-spectra, and the windows that relate them to theory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from modemix.bandpowers.orders import OrderWindows, PairOrders
from modemix.bins import Bins
from modemix.estimate.interface import MaskedEstimator
from modemix.spectra import SPECTRA, Array
from modemix.transfer.asymmetric import Asymmetric
from modemix.transfer.binning import binning_error
from modemix.transfer.columns.crossing import Crossing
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
        #: Of the pairs whose two orders were both measured.
        self.asymmetric: dict[str, Asymmetric] = {}
        self.binned, rows, deltas, deviations = {}, [], [], []
        for pair, cl in zip(pairs, sky, strict=True):
            binned, fine = matrices(pair)
            assert binned.bins
            self.binned[pair], self.bins = binned, binned.bins
            own = fine.binned_rows(binned.bins)
            if fine.asymmetric:
                self.asymmetric[pair] = fine.asymmetric
            rows.append(own.astype(np.float32) if len(pairs) * own.size > _MOST_DOUBLES else own)
            deltas.append(binning_error(fine, binned.bins, fine.fiducial))
            # A J_bb′ that was made from the other matrix has no error of its own.
            both = [binned.in_band] * ("precision" not in binned.info) + [fine]
            deviations.append([deviations_for(one, cl, binned.bins) for one in both])
        #: (pairs, 6, bins, 6, ℓ′): the response of observed bandpowers to true spectra
        self.rows, self._deltas = np.array(rows), np.array(deltas)
        #: (deviations, pairs, 6, bins): the Monte Carlo errors of both matrices' predictions
        self.deviations = np.stack([np.concatenate(both) for both in deviations], axis=1)
        self._windows = self.unmixed(self.rows, self.rows.dtype)
        #: Of each pair of different bands, and the windows of those that have both orders.
        self.orders, self.order_windows = dict[str, PairOrders](), dict[str, OrderWindows]()
        for (pair, (one, two)), windows, cl in zip(pairs.items(), self._windows, sky, strict=True):
            if one != two:
                self.orders[pair] = PairOrders(
                    self.binned[pair], self.asymmetric.get(pair), spectra
                )
            if blocks := self.asymmetric.get(pair):
                columns = unmix(self.binned[pair], blocks.columns, spectra)
                self.order_windows[pair] = self.orders[pair].windows(windows, columns, cl)

    def unmixed(self, values: Array, dtype: Any = float) -> Array:
        """Each pair's J_bb′⁻¹ on `values`, (pairs, 6, bins, ...)."""
        both = zip(self.binned.values(), values, strict=True)
        found = np.empty(values.shape, dtype)
        for result, (matrix, own) in zip(found, both, strict=True):
            result[:] = unmix(matrix, own, self.spectra)
        return found

    def of_spectra(self, cross: Array, crossing: Crossing | None = None) -> dict[str, Any]:
        """`correct_mean` for the mean of those `cross_spectra` whose splits share no noise."""
        crossing = crossing or Crossing.alike(len(self.bands), len(cross))
        first, second = np.triu_indices(len(self.bands))
        of_all, of_own = (one[first, second, None, None] for one in crossing.factors)
        mean = of_all * cross.sum(axis=(0, 1)) + of_own * np.trace(cross)
        found = correct_mean(
            mean, self.pairs, self.binned, self._windows, self._deltas, self.spectra, self.wanted
        )
        for name in "cl", "matrix_error", "observed":
            found[name][(first == second) & (np.array(crossing.counts)[first] == 1)] = np.nan
        return found

    def asymmetries(self, observed: Array, spectra: Array) -> Array:
        """Corrected ones, (pairs of different bands, 3, bins), given the `cl` plus the `offset`."""
        of_pair, found = dict(zip(self.pairs, spectra, strict=True)), np.empty(observed.shape)
        for own, given, (pair, orders) in zip(found, observed, self.orders.items(), strict=True):
            own[:] = orders.corrected(given, of_pair[pair], self.order_windows.get(pair))
        return found * np.where(np.isin(SPECTRA[3:], self.wanted), 1, np.nan)[:, None]

    def cross_spectra(self, maps: Sequence[Array]) -> Array:
        """`between_splits`, for each band's maps (splits, the mask's pixels, 3) of one sky."""
        return between_splits(self.estimator, self.bins, [one[..., None] for one in maps])[0][0]


def between_splits(
    estimator: MaskedEstimator, bins: Bins, maps: Sequence[Array]
) -> tuple[Array, Array]:
    """Bandpowers (skies, splits, splits, pairs, 6, bins), and 0 for a split that a band lacks. And
    the pseudo-power (skies, bands, T | E | B, ℓ) of all the splits' differences from their mean.

    Each band's maps are (splits, the mask's pixels, 3, skies), in μK. Their mean is transformed by
    itself, so that single precision does not lose the noise beside a bright sky.
    """
    parts, places, most = list[Array](), [], max(map(len, maps))
    for own in maps:
        mean, start = own.mean(axis=0, dtype=np.float64), len(parts)
        parts += [(one - mean).astype(np.float32) for one in own if len(own) > 1] + [mean]
        # Each split is its difference plus the mean.
        sums = np.eye(most, len(parts) - start)
        sums[:, -1], sums[len(own) :] = 1, 0
        places.append((slice(start, len(parts)), sums))
    pseudo = estimator.pseudo_spectra(np.stack(parts, axis=2, dtype=np.float32))
    binned = np.array([estimator.bandpowers(one.astype(np.float64), bins) for one in pseudo])
    each = [
        np.einsum("ia,kabsl,jb->kijsl", left, binned[:, one, two], right, optimize=True)
        for (one, left), (two, right) in combinations_with_replacement(places, 2)
    ]
    autos = np.einsum("kaasl->kasl", pseudo)[:, :, :3]
    differences = [autos[:, one][:, :-1].sum(axis=1, dtype=np.float64) for one, _ in places]
    return np.stack(each, axis=3), np.stack(differences, axis=1)


def deviations_for(matrix: TransferMatrix, cl: Array, bins: Bins) -> Array:
    """Of its bandpowers for `cl`, (deviations, 6, bins). An error that is unknown counts as 0."""
    inputs = matrix.inputs(cl).astype(np.float32)
    found = matrix.uncertainty.through(lambda values: np.tensordot(values, inputs, 2))
    if matrix.aliased:
        found = np.concatenate([found, matrix.aliased.deviations(cl)])
    return np.nan_to_num(matrix.bandpowers(found, bins))

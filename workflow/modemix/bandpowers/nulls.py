"""Null tests: the spectra of the half-difference between two groups of splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modemix.bandpowers.covariance.positive import solve
from modemix.spectra import SPECTRA, Array, spectrum_index

#: How often all the null tests of sound data may be called a failure by chance.
NULL_ALARMS = 0.01


def chi_squared_probability(chi2: float, freedom: float) -> float:
    """The probability of a larger χ² by chance."""
    from scipy.special import chdtrc

    return float(chdtrc(freedom, chi2))


@dataclass(frozen=True, eq=False)
class NullTest:
    """The bandpowers of (A − B)/2, where A and B are the means of two groups of splits.

    The sky cancels, and the noise has no bias, so they should be zero within their errors. They
    are corrected with the same matrix as the data, and so can be compared with them.

    Attributes
    ----------
    group
        The splits that make A, counted from 0. The others make B.
    cl
        The null bandpowers in μK², (pairs, 6, bins). NaN for spectra that the data lack.
    covariance
        For each pair of bands, that of its flattened bandpowers: μK⁴, (pairs, 6 · bins, 6 · bins).
    """

    group: tuple[int, ...]
    cl: Array
    covariance: Array

    @property
    def error(self) -> Array:
        """The error of `cl`, in μK², (pairs, 6, bins)."""
        return np.sqrt(np.einsum("pii->pi", self.covariance)).reshape(self.cl.shape)

    def chi_squared(self, pair: int, spectra: Sequence[str] = SPECTRA) -> tuple[float, int, float]:
        """Compare the null bandpowers with zero.

        Parameters
        ----------
        pair
            The index of a pair of bands, in the order of `Bandpowers.pairs`.
        spectra
            The names of the spectra to take together; by default all that the data hold.

        Returns
        -------
        tuple
            χ², its degrees of freedom, and the probability of a larger χ² by chance.
        """
        wanted = [spectrum_index(name) for name in ([spectra] if spectra in SPECTRA else spectra)]
        used = (np.isin(range(6), wanted)[:, None] & (self.error[pair] > 0)).ravel()
        values = self.cl[pair].ravel()[used]
        chi2 = float(values @ solve(self.covariance[pair][np.ix_(used, used)], values))
        return chi2, len(values), chi_squared_probability(chi2, len(values))


def usual_groups(splits: int) -> dict[str, tuple[int, ...]]:
    """Three ways to halve splits that are in order of time."""
    index, quarter = np.arange(splits), round(splits / 4)
    groups = {
        "first_second": index < splits // 2,
        "even_odd": index % 2 == 0,
        "outer_inner": (index < quarter) | (index >= splits - quarter),
    }
    return {name: tuple(index[chosen].tolist()) for name, chosen in groups.items()}


def coefficients(group: Sequence[int], splits: int) -> Array:
    """(splits, splits): the weights of the cross-spectra that make the null spectrum."""
    inside = np.isin(range(splits), group)
    sizes, same = np.where(inside, inside.sum(), (~inside).sum()), inside[:, None] == inside
    weights = np.where(same, 1 / (sizes * (sizes - 1)), -1 / np.outer(sizes, sizes)) / 4
    return weights * (1 - np.eye(splits))


def chance(probability: float) -> str:
    """A probability as text."""
    digits = 2 + (probability < 0.01) + (probability < 0.001)
    return f"{probability:.{digits}f}" if probability >= 1e-4 else "< 0.0001"


def null_verdict(
    nulls: Mapping[str, NullTest], pairs: Sequence[str], held: Sequence[str]
) -> tuple[bool, str]:
    """Whether the null tests pass, and a sentence that says so.

    Each spectrum is judged on its own as well, since five sound ones can hide a sixth.
    """
    groups = {name: [name] for name in held} | {"all spectra together": list(SPECTRA)}
    chances = {
        (f"{name} of {pair}", title): null.chi_squared(index, spectra)[2]
        for name, null in nulls.items()
        for index, pair in enumerate(pairs)
        for title, spectra in groups.items()
    }
    (test, title), lowest = min(chances.items(), key=lambda item: item[1])
    failed = {title for (_, title), p in chances.items() if p < NULL_ALARMS / len(chances)}
    if not failed:
        return True, (
            f"All {len(chances) // len(groups)} null tests pass, in every spectrum. The lowest "
            f"probability is {chance(lowest)}."
        )
    text = f"The null test {test} fails in {title} (probability {chance(lowest)})."
    if failed & set(SPECTRA) == {"TT"} and len(held) > 1:
        return False, (
            f"{text} The other spectra pass every test. Splits that filter the sky differently "
            "can fail in TT with no fault in the data."
        )
    return False, f"{text} Those splits differ by more than their noise."

"""Null tests: the spectra of the half-difference between two groups of splits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from modemix.bandpowers.covariance.positive import solve
from modemix.bandpowers.layout import some_pairs
from modemix.spectra import SPECTRA, Array, spectrum_index

#: How often all the null tests of sound data may be called a failure by chance.
NULL_ALARMS = 0.01
# The same for their probabilities as a whole, and how many of those count as one independent one.
_UNEVEN, _ALIKE = 0.001, 1.5


def chi_squared_probability(chi2: float, freedom: float, more_variance: float = 0) -> float:
    """The probability of a larger χ² by chance. With `more_variance`, it is Fisher's F."""
    from scipy.special import chdtrc, fdtrc

    if not more_variance > 0:
        return float(chdtrc(freedom, chi2))
    below = 4 + freedom * (2 * freedom + 4) / more_variance
    return float(fdtrc(freedom, below, chi2 / freedom * below / (below - 2)))


@dataclass(frozen=True, eq=False)
class NullTest:
    """The bandpowers of (A − B)/2, where A and B are the means of two groups of splits.

    The sky cancels, but for what the splits' unlike filtering is expected to leave of it, which is
    subtracted. The noise has no bias, so they should be zero within their errors. They are
    corrected with the same matrix as the data, and so can be compared with them.

    Attributes
    ----------
    group
        The splits that make A, counted from 0. The others make B.
    cl
        The null bandpowers in μK², (pairs, 6, bins). NaN for spectra that the data lack, and for
        pairs of bands that are not both of the instrument that is tested.
    covariance
        For each pair of bands, that of its flattened bandpowers: μK⁴, (pairs, 6 · bins, 6 · bins).
    expected
        The sky that was subtracted from `cl`, in μK² and in its shape. None before format 4.
    spread
        For each bandpower, how far the variance of (`cl`/`error`)² is above a Gaussian's 2: it has
        few modes, and its error is measured. The probabilities allow for it. None before format 4.
    """

    group: tuple[int, ...]
    cl: Array
    covariance: Array
    expected: Array | None = None
    spread: Array | None = None

    @property
    def tested(self) -> list[int]:
        """The index of each pair of bands that it tests."""
        return np.flatnonzero((self.error > 0).any(axis=(1, 2))).tolist()

    def _shown(self, pairs: Mapping[str, tuple[str, str]]) -> dict[str, int]:
        """`some_pairs` of those that it tests, with their places among all the `pairs`."""
        places = {[*pairs][index]: index for index in self.tested}
        return {name: places[name] for name in some_pairs({name: pairs[name] for name in places})}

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
        more = 0 if self.spread is None else self.spread[pair].ravel()[used].sum()
        return chi2, len(values), chi_squared_probability(chi2, len(values), float(more))


def usual_groups(splits: int) -> dict[str, tuple[int, ...]]:
    """Three ways to halve splits that are in order of time, if each half then has two."""
    if splits < 4:
        return {}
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


def uniformity(nulls: Mapping[str, NullTest], held: Sequence[str]) -> tuple[int, float]:
    """How many probabilities single spectra have, and the chance of a set that is less uniform.

    That is Kolmogorov's test. Tests that halve the same splits are alike, and count for less.
    """
    from scipy.special import kolmogorov

    found = np.sort(
        [
            null.chi_squared(pair, [name])[2]
            for null in nulls.values()
            for pair in null.tested
            for name in held
        ]
    )
    count, steps = len(found), np.linspace(0, 1, len(found) + 1)
    distance = max((steps[1:] - found).max(), (found - steps[:-1]).max())
    # The sky that is left over, which is most of TT, TE and TB, is the same in all pairs of bands.
    pairs = np.mean([len(null.tested) for null in nulls.values()])
    root = np.sqrt(count / _ALIKE / (1 + pairs) * 2)
    return count, float(kolmogorov(distance * (root + 0.12 + 0.11 / root)))


def null_verdict(
    nulls: Mapping[str, NullTest], pairs: Sequence[str], held: Sequence[str]
) -> tuple[bool, str]:
    """Whether the null tests pass, and sentences that say so.

    Each spectrum is judged on its own as well, since five sound ones can hide a sixth.
    """
    groups = {name: [name] for name in held} | {"all spectra together": list(SPECTRA)}
    chances = {
        (f"{name} of {pairs[index]}", title): null.chi_squared(index, spectra)[2]
        for name, null in nulls.items()
        for index in null.tested
        for title, spectra in groups.items()
    }
    (test, title), lowest = min(chances.items(), key=lambda item: item[1])
    failed = {title for (_, title), p in chances.items() if p < NULL_ALARMS / len(chances)}
    if failed:
        text = f"The null test {test} fails in {title} (probability {chance(lowest)})."
        is_subtracted = any(
            one.expected is not None and np.nansum(one.expected) for one in nulls.values()
        )
        if failed & set(SPECTRA) != {"TT"} or len(held) == 1:
            return False, f"{text} Those splits differ by more than their noise."
        return False, f"{text} The other spectra pass every test. " + (
            "Splits that filter the sky differently fail in TT if the observer lacks something of "
            "that filtering, or if the fiducial's TT is not the sky's."
            if is_subtracted
            else "Splits that filter the sky differently can fail in TT with no fault in the data, "
            "unless the observer has those splits."
        )
    count, uniform = uniformity(nulls, held)
    whole = f"uniform (probability {chance(uniform)})."
    if uniform < _UNEVEN:
        return False, (
            f"No null test fails by itself, but their {count} probabilities are not {whole} If "
            "they are low, the splits differ a little. If they are high, the errors are too large."
        )
    return True, (
        f"All {len(chances) // len(groups)} null tests pass, in every spectrum. The lowest "
        f"probability is {chance(lowest)}, and as a whole they are {whole}"
    )

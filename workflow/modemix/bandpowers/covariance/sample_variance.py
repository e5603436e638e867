"""The covariance that a new sky gives to observed bandpowers, in the order of a `Layout`.

`EquivalentSky` has the mask's part exactly. A filter also takes whole modes away, which the
matrices do not count: that comes from test skies, or from a rule where there are none.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks, Scope
from modemix.bandpowers.covariance.drawn import drawn_covariance
from modemix.bandpowers.covariance.equivalent_sky import EquivalentSky
from modemix.bandpowers.covariance.positive import of_eigenvalues, outer, standardized
from modemix.bandpowers.covariance.smoothing import neighbourliness, pooled
from modemix.bandpowers.layout import Layout
from modemix.spectra import MODE_PAIRS, Array, ratio_or

# A filter that removes a share R of the power raises the variance of what is left by 1/(1 − R) if
# it removes whole modes, and not at all if it dims all alike. Scans lie between: the rule is
# 1 + a·R^b, as found for the built-in flight. Its logarithm is good to `_RULE_ERROR` of itself.
_RULE, _RULE_ERROR = (1.75, 1.2), 0.4
# The E power that the mask leaks into B lies at its edge, where this share of that rise is absent.
_AT_THE_EDGE = 0.6
# Power that a filter leaks into B has about so many times fewer modes than the bin has.
_CONCENTRATION = 2.0
# Bands differ in their modes where a combination of their spectra keeps this much variance. Test
# skies correct how they differ where their χ² is over so many times that of chance.
_DISTINCT, _BEYOND_CHANCE = 0.004, 4
_SHARED_SPECTRA, _LEAKY_SPECTRA = [0, 1, 3], [2, 4, 5]
# For each spectrum, one that loses the same modes and has little leakage. What its combinations
# scatter beyond so many times the expected is from modes that one band has lost whole.
_LIKE, _BEYOND_DIMMING = [0, 1, 1, 3, 1, 3], 3
# A pair of bands is swamped if the test skies' share of its variance is this far below another's.
_SWAMPED = 1e-3


@dataclass(frozen=True)
class TestSkies:
    """Re-observed Gaussian skies."""

    sky: Array  #: their true C_ℓ, (6, ℓ)
    bandpowers: Array  #: as observed, (skies, pairs, 6, bins)
    #: Whether they leak into B as the data do: they have the fiducial's spectra, and any leakage
    #: from T that they hold is in the data too.
    leak_as_data: bool


def _places(layout: Layout, covariance: BinBlocks) -> dict[int, tuple[Array, Array]]:
    """By each spectrum that a covariance has, the index of its pairs of bands within a block."""
    spectrum = np.where(layout.sign > 0, layout.spectrum, -1)[covariance.slots]
    each = {s: np.flatnonzero(spectrum == s) for s in range(6)}
    return {s: (own[:, None], own) for s, own in each.items() if len(own)}


def _blocks(layout: Layout, covariance: BinBlocks) -> Array:
    """(6, bins, pairs, pairs): the covariance between the pairs of bands, for each bandpower."""
    found = np.zeros((6, covariance.bins, len(layout.pairs), len(layout.pairs)))
    for s, place in _places(layout, covariance).items():
        found[s] = covariance.values[:, 0, *place]
    return found


def _scaled(layout: Layout, covariance: BinBlocks, factors: Array) -> BinBlocks:
    """Multiply each variance by `factors` (6, bins), in all pairs of bands alike and in place."""
    return covariance.scale(np.sqrt(factors[layout.spectrum]))


def _for_spectra(factors: Array) -> Array:
    """From (T | E | B, bins) to (6, bins)."""
    return np.sqrt([factors[x] * factors[y] for x, y in MODE_PAIRS])


def _rule(equivalent: EquivalentSky, centers: Array) -> Array:
    """What the filters multiply the variance by, (T | E | B, bins)."""
    passed = equivalent.passed.mean(axis=0)
    highest = passed.max(axis=1)
    # A gain that is left as ℓ grows without end removes no modes.
    if len(upper := centers[len(centers) // 2 :]) > 1:
        limit = np.polyfit(1 / upper, passed[:, -len(upper) :].T, 1)[1]
        highest = np.maximum(highest, np.minimum(limit, 1))
    factors = 1 + _RULE[0] * np.clip(1 - passed / highest[:, None], 0, 1) ** _RULE[1]
    factors[2] **= 1 - _AT_THE_EDGE * equivalent.leaked_share
    return factors


def by_rule(
    scope: Scope, centers: Array, equivalent: EquivalentSky, seed: int, **how: Any
) -> BinBlocks:
    """The covariance with no test skies. `how` is for `drawn_covariance`."""
    factors = _for_spectra(_rule(equivalent, centers))
    factors[2] *= 1 + (_CONCENTRATION - 1) * equivalent.filtered_share**2
    return _scaled(scope.layout, drawn_covariance(equivalent, scope, seed, **how), factors)


def _shared_modes(along: Array, variances: Array) -> tuple[Array, Array]:
    """What test skies add to the correlations between pairs of bands, and how far to trust it.

    Equivalent fields decorrelate every mode a little, but two filters may take different modes
    whole. `along` (skies, 6, bins, n) is in directions that should have the `variances`.
    """
    found = np.einsum("ksbp,ksbq->sbpq", along, along)
    found *= (variances[..., -1] / np.maximum(found[..., -1, -1], 1e-30))[..., None, None]
    distinct = variances > _DISTINCT
    change = (found - variances[..., None] * np.eye(along.shape[-1])) * outer(distinct)
    chi2 = (change**2 / outer(np.maximum(variances, _DISTINCT))).sum(axis=(2, 3)) * len(along) / 2
    count = distinct.sum(axis=2) * (distinct.sum(axis=2) + 1) / 2
    return change, np.maximum(
        1 - _BEYOND_CHANCE * np.maximum(count, 1) / np.maximum(chi2, 1e-30), 0
    )


def _with_correlations(layout: Layout, covariance: BinBlocks, change: Array) -> BinBlocks:
    """With a `change` (6, bins, pairs, pairs) to those between the pairs of each bandpower."""

    def root(matrices: Array) -> Array:
        return of_eigenvalues(lambda values: np.sqrt(np.maximum(values, _DISTINCT / 4)), matrices)

    sigma, old = standardized(_blocks(layout, covariance))
    sigma = np.where(sigma > 0, sigma, 1)
    blocks = sigma[..., None] * (root(old + change) @ np.linalg.inv(root(old))) / sigma[:, :, None]
    whole = np.tile(np.eye(len(covariance.slots)), (covariance.bins, 1, 1))
    for s, place in _places(layout, covariance).items():
        whole[:, *place] = blocks[s]
    return BinBlocks(covariance.mapped(whole).values, covariance.slots)


def _added(layout: Layout, covariance: BinBlocks, blocks: Array) -> BinBlocks:
    """With `blocks` as from `_blocks` added, in place."""
    for s, place in _places(layout, covariance).items():
        covariance.values[:, 0, *place] += blocks[s]
    return covariance


def _along(directions: Array, variances: Array) -> Array:
    return (directions * variances[..., None, :]) @ directions.mT


def _swamping(own: Array, of_tests: Array) -> Array:
    """(6, bins), from 0 to 1: how far a foreground swamps some band. Both are `_blocks`."""
    shares = ratio_or(1, *(np.einsum("sbpp->sbp", one) for one in (of_tests, own)))
    return np.maximum(1 - ratio_or(1, shares.min(axis=2), shares.max(axis=2)) / _SWAMPED, 0)


def _beyond(own: Array, of_tests: Array) -> Array:
    """The part of some `_blocks` that those of the test skies lack, with no negative variance."""
    size = outer(standardized(own)[0])
    return size * of_eigenvalues(lambda v: np.maximum(v, 0), ratio_or(0, own - of_tests, size))


def calibrated(
    layout: Layout,
    centers: Array,
    covariance: BinBlocks,
    equivalent: EquivalentSky,
    expected: BinBlocks,
    tests: TestSkies,
) -> BinBlocks:
    """A `covariance` from `by_rule`, corrected by how far test skies scatter.

    `equivalent` and the covariance that is `expected` from it are those of the test skies. The
    `covariance` is changed.
    """
    of_tests = _blocks(layout, expected)
    sigma, correlation = standardized(of_tests)
    # The last direction is what the bands share. The others are their differences.
    variances, directions = np.linalg.eigh(correlation)
    found = np.einsum("kpsb->ksbp", tests.bandpowers - tests.bandpowers.mean(axis=0))
    along = np.einsum("ksbp,sbpq->ksbq", found / np.where(sigma > 0, sigma, np.inf), directions)
    freedom = np.array(len(found) - 1)
    scatter = (along**2).sum(axis=0) / freedom
    ratio = scatter[..., -1] / np.maximum(variances[..., -1], 1e-30)

    near, spread = neighbourliness(centers), _RULE_ERROR * np.log(_rule(equivalent, centers)[0])
    smooth = outer(spread + 0.05) * (0.7 * near + 0.3 * np.eye(len(near)))
    # By TT, EE and TE: T and P have much in common, and TE lies between them.
    alike = np.array([[1, 0.6, 0.8], [0.6, 1, 0.8], [0.8, 0.8, 0.85]])
    modes = pooled(ratio[_SHARED_SPECTRA], freedom, np.kron(alike, smooth))
    factors = _for_spectra(modes[[0, 1, 1]])
    factors[3] = modes[2]
    covariance = _scaled(layout, covariance, factors)
    change, trust = _shared_modes(along, variances)
    trust[_LEAKY_SPECTRA] *= tests.leak_as_data
    # The change mixes the pairs of bands, after which a foreground that swamps one band would no
    # longer cancel between them. Beside such a band, the test skies only add to the covariance.
    own = _blocks(layout, covariance)
    swamped = _swamping(own, of_tests)
    trust *= 1 - swamped
    change = trust[..., None, None] * directions @ change @ directions.swapaxes(2, 3)
    covariance = _with_correlations(layout, covariance, change) if trust.any() else covariance
    if swamped.any():
        lost = np.maximum(ratio_or(0, scatter, ratio[..., None]) - _BEYOND_DIMMING * variances, 0)
        lacking = swamped[..., None, None] * _beyond(own, factors[..., None, None] * of_tests)
        covariance = _added(layout, covariance, lacking * _along(directions, lost)[_LIKE])
    if not tests.leak_as_data:
        return covariance

    leaky = outer(0.05 + equivalent.leaked_share) * (0.5 * near + 0.2 * np.eye(len(near)))
    more = np.ones_like(factors)
    more[_LEAKY_SPECTRA] = pooled(
        (ratio / factors)[_LEAKY_SPECTRA], freedom, np.kron(0.5 + 0.5 * np.eye(3), leaky)
    )
    # Dust, which test skies lack, has a variance that is right already.
    traces = [np.einsum("sbpp->sb", one) for one in (of_tests, _blocks(layout, covariance))]
    share = np.minimum(factors * traces[0] / np.maximum(traces[1], 1e-300), 1)
    covariance = _scaled(layout, covariance, 1 + (more - 1) * share)

    excess = np.maximum(scatter - variances * (factors * more)[..., None], 0)
    excess *= 1 - trust[..., None] * (variances > _DISTINCT)
    # A swamped band leaves that share near 0, and the leakage remains once its dust is taken off.
    excess[..., -1] = variances[..., -1] * factors * np.maximum(more - 1, 0) * swamped
    return _added(layout, covariance, _along(sigma[..., None] * directions, excess))

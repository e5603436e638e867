"""The mask's kernel K for purified spectra (Grain et al. 2009), as integrals over Wigner's d.

A pure a_ℓm has three terms, each with its own derivative of the mask. So K follows from the
spectra between six fields: the temperature mask, the polarization mask, and the E and B parts of
the latter's first and second derivatives. True derivatives have no B part, and then no E reaches
pure B. Those on pixels have one, which gives the leakage that is left.
"""

from itertools import product

import numpy as np

from modemix.estimate.linear import Operator
from modemix.estimate.mask import gauss_nodes, mode_density
from modemix.estimate.purify import raising, term_factors
from modemix.grids import Grid
from modemix.sky.single import analyze, cross_power
from modemix.sky.wigner import wigner_d
from modemix.spectra import Array

# From the six fields to the coefficients of what multiplies Q + iU in each term, and then T.
_TERMS = np.array(
    [[0, 1, 0, 0, 0, 0], [0, 0, 1, -1j, 0, 0], [0, 0, 0, 0, 1, -1j], [1, 0, 0, 0, 0, 0]]
)


def ideal_spectra(masks: Array) -> Array:
    """The six fields' spectra (6, 6, ℓ) for true derivatives, from the two masks' (2, 2, ℓ)."""
    one, first, second = raising(masks.shape[-1] - 1)
    factors, source = np.array([one, one, first, 0 * one, second, 0 * one]), [0, 1, 1, 1, 1, 1]
    return factors[:, None] * factors * masks[source][:, source]


def pixel_spectra(weights: Array, derivatives: Array, lmax: int, grid: Grid) -> Array:
    """The six fields' spectra (6, 6, ℓ) as sums over pixels, which is how maps meet them."""
    fields = [analyze(mask[None], lmax, 0, grid=grid) for mask in weights]
    fields += [
        (-1) ** spin * analyze(derivatives[spin - 1], lmax, spin, grid=grid) for spin in (1, 2)
    ]
    alm = np.vstack(fields)
    return cross_power(alm, alm, lmax)


def pure_kernel(spectra: Array, lmax: int, *, e: bool, b: bool) -> Operator:
    """K_ℓℓ′ up to `lmax`, with E purified if `e` and B if `b`. It needs `spectra` to 2·lmax."""
    spectra = spectra[..., : 2 * lmax + 1]
    top = spectra.shape[-1] - 1
    theta, weight = gauss_nodes(lmax + top // 2 + 1)
    spectra, factors = spectra * mode_density(top + 1), term_factors(lmax)

    def correlation(one: Array, other: Array, m: int, s: int) -> Array:
        """2π ξ(θ) times the nodes' weights, as its real and imaginary parts."""
        power = np.einsum("i,j,ijl->l", one, other, spectra)
        return (
            2 * np.pi * weight * (np.array([power.real, power.imag]) @ wigner_d(m, s, theta, top))
        )

    def integral(terms: list[tuple[Array, int, int, Array]], m: int, s: int) -> list[Array]:
        """Both parts of ∫ d_ms(ℓ′) Σ factor(ℓ) d(ℓ) ξ, for terms (factor, d's indices, ξ)."""
        rows = np.zeros((2, lmax + 1, len(theta)))
        for factor, first, second, xi in terms:
            rows += factor[:, None] * wigner_d(first, second, theta, lmax) * xi[:, None]
        columns = wigner_d(m, s, theta, lmax).T * mode_density(lmax + 1)
        return [part @ columns if part.any() else np.zeros((lmax + 1,) * 2) for part in rows]

    def polarized(left: bool, right: bool, sign: int) -> list[Array]:
        """From EE + BB if `sign` is 1, and from EE − BB + 2i EB if it is −1."""
        others = _TERMS.conj() if sign > 0 else _TERMS
        terms = [
            (
                factors[i] * factors[j],
                2 - i,
                sign * (2 - j),
                correlation(_TERMS[i], others[j], i, sign * j),
            )
            for i, j in product(range(3 if left else 1), range(3 if right else 1))
        ]
        return integral(terms, 2, 2 * sign)

    def with_temperature(pure: bool) -> list[Array]:
        """From TE + i TB."""
        terms = [
            (factors[i], 2 - i, 0, correlation(_TERMS[i], _TERMS[3], i, 0))
            for i in range(3 if pure else 1)
        ]
        return integral(terms, 2, 0)

    scalar = (np.ones(lmax + 1), 0, 0, correlation(_TERMS[3], _TERMS[3], 0, 0))
    blocks = {(0, 0): integral([scalar], 0, 0)[0]}
    for own, other, pure, sign in ((1, 2, e, -1), (2, 1, b, 1)):
        (plus, _), (minus, odd) = polarized(pure, pure, 1), polarized(pure, pure, -1)
        blocks |= {(own, own): (plus + minus) / 2, (own, other): (plus - minus) / 2}
        blocks[own, 4] = sign * odd
    (_, plus), (blocks[4, 4], minus) = polarized(e, b, 1), polarized(e, b, -1)
    blocks |= {(4, 1): (minus - plus) / 2, (4, 2): -(minus + plus) / 2}
    blocks[3, 3], odd = with_temperature(e)
    blocks[3, 5] = -odd
    blocks[5, 5], blocks[5, 3] = with_temperature(b)
    return Operator({at: block for at, block in blocks.items() if block.any()})

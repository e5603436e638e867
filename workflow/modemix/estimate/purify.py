"""Pure E and B (Smith 2006; Grain et al. 2009): a_ℓm that take nothing from the other mode.

With W₁ and W₂ the mask's first and second spin-raised derivatives, and P = Q + iU, they are the
spin-2 a_ℓm of W P, plus κ₁ times the spin-1 a_ℓm of W₁* P, plus κ₂ times the spin-0 a_ℓm of W₂* P.
"""

from dataclasses import dataclass

import numpy as np

from modemix.grids import Grid
from modemix.sky.multipoles import Multipoles
from modemix.sky.single import analyze, cross_power, synthesize
from modemix.spectra import LMIN, Array


def raising(lmax: int) -> Array:
    """√((ℓ+s)!/(ℓ−s)!) for s = 0, 1 and 2: what s derivatives multiply a_ℓm by. (3, ℓ from 0)."""
    ell = np.arange(lmax + 1.0)
    first = np.sqrt(ell * (ell + 1))
    return np.array([ell**0, first, first * np.sqrt(np.abs((ell + 2) * (ell - 1)))])


def term_factors(lmax: int) -> Array:
    """1, κ₁ and κ₂, (3, ℓ from 0). They are zero where polarization has no multipoles."""
    raised, factors = raising(lmax), np.zeros((3, lmax + 1))
    factors[:, LMIN:] = (raised[::-1] * [[1], [2], [1]])[:, LMIN:] / raised[2, LMIN:]
    return factors


@dataclass(frozen=True, eq=False)
class Purifier:
    """Purifies E if `e`, and B if `b`, on a mask whose a_ℓm (coefficients,) reach `lmax`."""

    mask: Array
    grid: Grid
    lmax: int
    e: bool
    b: bool

    def derivatives(self, used: Array | None = None) -> Array:
        """W₁ and W₂, (2, real | imaginary, npix). They are zero except on any `used` pixels."""
        raised, maps = raising(self.lmax)[:, Multipoles(0, self.lmax + 1).ell], []
        for spin in (1, 2):
            alm = np.array([(-1) ** spin * raised[spin] * self.mask, 0 * self.mask])
            maps.append(synthesize(alm, self.grid, self.lmax, spin, used))
        return np.array(maps) if used is None else np.where(used, maps, 0)

    def roughness(self) -> float:
        """The share of the mask's squared gradient that lies in the upper half of its multipoles.

        It is about 0.5 for a sharp edge. A gradient far weaker than any edge's counts as none.
        """
        ell = np.arange(self.lmax + 1)
        power = (2 * ell + 1) * cross_power(self.mask[None], self.mask[None], self.lmax)[0, 0]
        gradient = ell * (ell + 1) * power
        return float(gradient[ell > self.lmax / 2].sum() / max(gradient.sum(), power.sum()))

    def added_to(self, polarization: Array, lmax: int, iterations: int) -> Array:
        """What it adds to the E and B (2, coefficients) of one whole map's Q and U (2, npix)."""
        q, u = polarization
        first, second = (np.array([x * q + y * u, x * u - y * q]) for x, y in self.derivatives())
        factors = term_factors(lmax)[:, Multipoles(0, lmax + 1).ell]
        scalars = np.vstack(
            [analyze(part[None], lmax, 0, iterations, self.grid) for part in second]
        )
        added = factors[1] * analyze(first, lmax, 1, iterations, self.grid) + factors[2] * scalars
        return added * [[self.e], [self.b]]

    def combine(self, first: int, alm: Array, out: Array) -> None:
        """From the seven fields of `Rings.analyze` to T, E+iB and E−iB, in the same layout."""
        terms, pure = alm.view(np.float32), out.view(np.float32)
        halves = term_factors(first + alm.shape[2] - 1)[1:, first:, None].astype(np.float32) / 2
        pure[:] = terms[:, :3]
        # E is half the sum of the pure pair, and iB half its difference.
        for along, against in [(np.add, np.subtract)] * self.e + [(np.subtract, np.add)] * self.b:
            change = halves[0] * against(terms[:, 3], terms[:, 4])
            change += halves[1] * along(terms[:, 5], terms[:, 6])
            pure[:, 1] -= change
            along(pure[:, 2], -change, out=pure[:, 2])

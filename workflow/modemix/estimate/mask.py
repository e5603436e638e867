"""What a mask alone does: its correlation function, its extent, and the coupling kernel K."""

import ducc0
import numpy as np

from modemix.estimate.linear import Operator
from modemix.grids import Grid, Healpix
from modemix.sky.wigner import wigner_d
from modemix.spectra import Array

# Below this share of the pairs at zero separation, dividing by ξ_W only amplifies its ringing.
_FEW_PAIRS = 1e-3
#: The groups of spectra within which a mask moves power.
COUPLED = ([0], [1, 2], [3], [4], [5])


def gauss_nodes(count: int, theta_max: float = np.pi) -> tuple[Array, Array]:
    """Rising angles θ, and weights, for integrals over cos θ from cos θmax to 1."""
    half = np.sin(theta_max / 2)
    theta = 2 * np.arcsin(half * np.sin(ducc0.misc.GL_thetas(count) / 2))
    return theta, ducc0.misc.GL_weights(count, 1) / (2 * np.pi) * half**2


def mode_density(length: int) -> Array:
    """g_ℓ = (2ℓ+1)/4π."""
    return (2 * np.arange(length) + 1) / (4 * np.pi)


def correlation_function(spectra: Array, theta: Array) -> Array:
    """ξ_W(θ), for each row of W_ℓ."""
    coefficients = spectra * mode_density(spectra.shape[-1])
    return np.polynomial.legendre.legval(np.cos(theta), coefficients.T)


def supported_angle(weight_spectra: Array) -> float:
    """The separation, in degrees, up to which the mask has pairs of pixels at every angle."""
    degrees = np.linspace(0, 180, 721)
    xi = correlation_function(weight_spectra, np.radians(degrees))
    scarce = (xi <= _FEW_PAIRS * xi[:, :1]).any(axis=0)
    return float(degrees[max(int(scarce.argmax()) - 1, 0)]) if scarce.any() else 180.0


def longitude_span(weights: Array, grid: Grid | None = None) -> float:
    """The mask's typical width in longitude, in degrees, which sets how far it couples m."""
    grid = grid or Healpix.with_pixels(len(weights))
    info = grid.ring_geometry
    starts = info["ringstart"].astype(np.intp)
    total, square = np.add.reduceat(weights, starts), np.add.reduceat(weights**2, starts)
    areas = grid.relative_areas(starts)
    return float(360 * (areas * total**2 / info["nphi"]).sum() / (areas * square).sum())


def coupling_kernel(weight_spectra: Array, lmax: int) -> Operator:
    """K_ℓℓ′, from true spectra to mean pseudo-spectra. It is exact given W_ℓ up to 2·lmax."""
    theta, weight = gauss_nodes(lmax + weight_spectra.shape[1] // 2 + 1)
    tt, pp, tp = 2 * np.pi * weight * correlation_function(weight_spectra, theta)

    def kernel(m: int, s: int, xi: Array) -> Array:
        d = wigner_d(m, s, theta, lmax)
        return (d * xi) @ d.T * mode_density(lmax + 1)

    plus, minus, cross = kernel(2, 2, pp), kernel(2, -2, pp), kernel(2, 0, tp)
    same, swapped = (plus + minus) / 2, (plus - minus) / 2
    return Operator(
        {(0, 0): kernel(0, 0, tt), (3, 3): cross, (4, 4): minus, (5, 5): cross}
        | {(1, 1): same, (2, 2): same, (1, 2): swapped, (2, 1): swapped}
    )

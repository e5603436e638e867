"""PolSpice (Chon et al. 2004) as a linear operator. docs/method.md gives the formulas."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from modemix.errors import InputError
from modemix.estimate.interface import EstimatorKind, MaskedEstimator
from modemix.estimate.linear import Operator
from modemix.estimate.mask import correlation_function, gauss_nodes, mode_density, supported_angle
from modemix.settings import Positive
from modemix.sky.wigner import wigner_d
from modemix.spectra import Array

_NODES_BETWEEN = 12


class WindowSettings(EstimatorKind):
    """What our PolSpice and the program share. Angles are in degrees."""

    sigma: Positive = 10
    theta_max: Annotated[Positive, Field(le=180)] = 50
    decouple: bool = True


class PolSpiceKind(WindowSettings):
    kind: Literal["polspice"] = "polspice"
    window: Literal["taper", "cosine", "gaussian"] = "taper"

    def for_mask(self, weights: Array, lmax: int, scratch: Path) -> MaskedEstimator:
        linear = PolSpice(self.window, self.sigma, self.theta_max, self.decouple)
        return MaskedEstimator(linear, weights, lmax, linear.support)


@dataclass(frozen=True)
class PolSpice:
    """The estimator's settings, with angles in degrees."""

    window: str = "taper"
    sigma: float = 10.0
    theta_max: float = 50.0
    decouple: bool = True

    @property
    def support(self) -> float:
        """The angle beyond which the window is zero."""
        return min(self.sigma, self.theta_max) if self.window == "cosine" else self.theta_max

    def require_support(self, weight_spectra: Array) -> None:
        """Refuse a window that reaches angles at which the mask has no pairs of pixels."""
        widest = supported_angle(weight_spectra)
        if self.support > widest:
            raise InputError(
                f"estimator.theta_max: it is {self.theta_max:g}°, but the mask has almost no pairs "
                f"of pixels more than {widest:g}° apart. Set theta_max to {int(widest)} or less."
            )

    def apodization(self, theta: Array, window: str | None = None) -> Array:
        """f(θ), for θ in radians."""
        degrees, window = np.degrees(theta), window or self.window
        if window == "gaussian":
            shape = np.exp(-4 * np.log(2) * (degrees / self.sigma) ** 2)
        else:
            width = min(self.sigma, self.theta_max)
            flat = self.theta_max - width if window == "taper" else 0
            shape = (1 + np.cos(np.pi * np.clip((degrees - flat) / width, 0, 1))) / 2
        return np.where(degrees <= self.theta_max, shape, 0)

    def operator(self, weight_spectra: Array) -> Operator:
        self.require_support(weight_spectra)
        lmax = weight_spectra.shape[1] - 1
        theta, weight = gauss_nodes(lmax + 1, np.radians(self.theta_max))
        window, g = weight * self.apodization(theta), mode_density(lmax + 1)
        d00, d20, d22, d2m2 = (
            wigner_d(m, s, theta, lmax) for m, s in ((0, 0), (2, 0), (2, 2), (2, -2))
        )
        tt, pp, tp = 1 / correlation_function(weight_spectra, theta)

        def back(d: Array, xi: Array) -> Array:
            """From ξ(θ) per unit C̃_ℓ′, of shape (ℓ′, θ), to C_ℓ."""
            return 2 * np.pi * (d * window) @ xi.T * g

        minus = back(d2m2, d2m2 * pp)
        if self.decouple:
            # PolSpice 3.7.0 normalizes its cosine window with the Gaussian one.
            f_n = self.apodization(theta, "gaussian" if self.window == "cosine" else None)
            norm = _reciprocal(d2m2 @ (weight * f_n / np.sin(theta / 2) ** 2))
            xi_bar = d22 * pp + _decoupling_terms(theta, weight_spectra[1])
            plus, scaled_minus = norm * back(d2m2, xi_bar), norm * minus
        else:
            plus, scaled_minus = back(d22, d22 * pp), minus
        same, swapped = (plus + scaled_minus) / 2, (plus - scaled_minus) / 2
        cross = _reciprocal(_cross_norm(2 * np.pi * d00 @ window)) * back(d20, d20 * tp)
        return Operator(
            {(0, 0): back(d00, d00 * tt), (3, 3): cross, (4, 4): minus, (5, 5): cross}
            | {(1, 1): same, (2, 2): same, (1, 2): swapped, (2, 1): swapped}
        )


def _reciprocal(norm: Array) -> Array:
    """1/norm as a column, and zero for ℓ < 2."""
    return np.append([0, 0], 1 / norm[2:])[:, None]


def _decoupling_terms(theta: Array, weight_spectrum: Array) -> Array:
    """ξ̄ − ξ₊ per unit C̃_ℓ′, (ℓ′, θ): two running integrals of ξ₊."""
    lmax, steps = len(weight_spectrum) - 1, np.diff(theta, prepend=0)
    first, second = np.zeros((2, lmax + 1, len(theta)))
    for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES_BETWEEN), strict=True):
        beta = theta - steps * (1 - node) / 2
        xi = wigner_d(2, 2, beta, lmax) / correlation_function(weight_spectrum, beta)
        first += xi * (weight * steps / 2 * np.sin(beta) / np.cos(beta / 2) ** 4)
        second += xi * (weight * steps / 2 * np.tan(beta / 2) ** 3)
    sin2 = np.sin(theta / 2) ** 2
    return first.cumsum(axis=1) / sin2 - 2 * (2 + np.cos(theta)) * second.cumsum(axis=1) / sin2**2


def _cross_norm(window_spectrum: Array) -> Array:
    """n_ℓ: the sum over ℓ′ ≤ 2·lmax of the window's kernel for TE."""
    lmax = len(window_spectrum) - 1
    theta, weight = gauss_nodes(2 * lmax + 1)
    d20 = wigner_d(2, 0, theta, 2 * lmax)
    total = mode_density(2 * lmax + 1) @ d20
    return (
        2
        * np.pi
        * d20[: lmax + 1]
        @ (weight * correlation_function(window_spectrum, theta) * total)
    )

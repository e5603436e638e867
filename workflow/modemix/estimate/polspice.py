"""PolSpice (Chon et al. 2004) as a linear operator. docs/method.md gives the formulas."""

from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, ValidationInfo

from modemix.errors import InputError
from modemix.estimate.deconvolve import Deconvolved, pixel_tables, read_window
from modemix.estimate.dipole import SubtractingEstimator
from modemix.estimate.interface import EstimatorKind, MaskedEstimator
from modemix.estimate.linear import Operator
from modemix.estimate.mask import correlation_function, gauss_nodes, mode_density, supported_angle
from modemix.files.stream import log
from modemix.grids import Grid, Healpix
from modemix.settings import File, Positive, Whole, added, lower
from modemix.sky.beams import gaussian_beam, mean_pixel_window, pixel_window
from modemix.sky.wigner import wigner_d
from modemix.spectra import Array

_NODES_BETWEEN = 12
_SWITCHES = {"yes": True, "true": True, "no": False, "false": False}


def _switch_or_file(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str) and lower(value) in _SWITCHES:
        return _SWITCHES[lower(value)]
    if isinstance(value, str | Path):
        return TypeAdapter(File).validate_python(str(value), context=info.context)
    if not isinstance(value, bool | None):
        raise ValueError(f"it is {value}. Give true, false or a file.")
    return bool(value)


def _fwhm_or_file(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, str | Path):
        value = _switch_or_file(value, info)
    is_fwhm = isinstance(value, Real) and value is not True and 0 <= float(value) < np.inf
    if not (is_fwhm or isinstance(value, str | None)):
        raise ValueError(f"it is {lower(str(value))}. Give a FWHM in arcminutes, or a file of B_ℓ.")
    return value or None


class WindowSettings(EstimatorKind):
    """What our PolSpice and the program share. Angles are in degrees, but for the beam's FWHM."""

    sigma: Positive = 10
    """The window's width: `-apodizesigma`."""
    theta_max: Annotated[Positive, Field(le=180)] = 50
    """The angle beyond which the window is zero: `-thetamax`."""
    decouple: bool = True
    """Separate E from B: `-decouple`, whose own default is `NO`."""
    nlmax: Annotated[Whole, Field(ge=2)] | None = added(None)
    """The last multipole, by default `lmax`: `-nlmax`, whose own default is 3·nside − 1. It changes
    the spectra below it too.
    """
    beam: Annotated[float | str | None, BeforeValidator(_fwhm_or_file)] = added(None)
    """Divide the spectra by B_ℓ², for a Gaussian FWHM in arcminutes or from a file: `-beam` or
    `-beam_file`.
    """
    pixelfile: Annotated[bool | str, BeforeValidator(_switch_or_file)] = added(False)
    """Divide the spectra by the squared pixel window, HEALPix's or a file's: `-pixelfile`."""
    subav: bool = added(False)
    """Remove each temperature map's mean, weighted by the mask: `-subav`."""
    subdipole: bool = added(False)
    """Remove its best-fit mean and dipole: `-subdipole`."""

    @property
    def _files(self) -> dict[str, Path]:
        given = {"beam": self.beam, "pixelfile": self.pixelfile}
        return {key: Path(value) for key, value in given.items() if isinstance(value, str)}

    def files(self) -> list[Path]:
        return [*self._files.values(), *(pixel_tables().values() if self.pixelfile is True else ())]

    def dependencies(self) -> dict[str, Any]:
        return self.settings_without() | dict.fromkeys(self._files, "file")

    def map_dependencies(self) -> Any:
        return "subdipole" if self.subdipole else "subav" if self.subav else None

    @property
    def highest_multipole(self) -> int | None:
        return self.nlmax

    def beam_window(self, nlmax: int) -> Array:
        """The B_ℓ that spectra are corrected for, from ℓ = 0."""
        if isinstance(self.beam, str):
            return read_window(self.beam, nlmax, "estimator.beam")
        return gaussian_beam(self.beam or 0, nlmax)[0]

    def pixel_window(self, grid: Grid, nlmax: int, weights: Array | None = None) -> Array:
        """The pixel window that spectra are corrected for, from ℓ = 0. CAR's needs the masks."""
        if not self.pixelfile:
            return np.ones(nlmax + 1)
        if path := self._files.get("pixelfile") or pixel_tables().get(grid.nside or 0):
            return read_window(path, nlmax, "estimator.pixelfile")
        if grid.nside:
            return self._without_pixel_table(grid.nside, nlmax)
        assert weights is not None
        return mean_pixel_window(grid, weights, nlmax)[0]

    def _without_pixel_table(self, nside: int, nlmax: int) -> Array:
        log.warning(
            "estimator.pixelfile: HEALPix's pixel_window_n%04d.fits was not found, so the window "
            "is computed. Spectra differ from PolSpice's by about 0.1%% at ℓ = 2·nside. To match "
            "them, give that file as pixelfile, or set HEALPIXDATA to its folder.",
            nside,
        )
        return pixel_window(nside, nlmax)[0]


class PolSpiceKind(WindowSettings):
    """modemix's own fast implementation of PolSpice 3.7.0. Each key names the program's flag, and
    `YES` and `NO` stand for true and false.
    """

    kind: Literal["polspice"] = "polspice"
    window: Literal["taper", "cosine", "gaussian"] = "taper"
    """The window on the correlation function: `-apodizetype`, where `gaussian` is 0 and `cosine` is
    1. The program has no `taper`, so set this to match it.
    """

    def for_mask(
        self, weights: Array, lmax: int, scratch: Path, grid: Grid | None = None
    ) -> MaskedEstimator:
        plain = PolSpice(self.window, self.sigma, self.theta_max, self.decouple)
        grid, nlmax = grid or Healpix.with_pixels(weights.shape[1]), self.nlmax or lmax
        pixel = self.pixel_window(grid, nlmax, weights)
        linear = Deconvolved(plain, self.beam_window(nlmax) * pixel)
        if self.subav or self.subdipole:
            return SubtractingEstimator(
                linear, weights, lmax, plain.support, grid, dipole=self.subdipole
            )
        return MaskedEstimator(linear, weights, lmax, plain.support, grid)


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
